"""The cube in Faraday depth, with the files that RM-Tools looks for beside it."""

import shutil
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casapurify.io.images.cube import Spectrum
from casapurify.io.images.fits_image import write_fits_image
from casapurify.io.output_set import OutputSet
from casapurify.run.outputs.images import Images


def write_faraday_cube(images: Images, outputs: OutputSet) -> Iterator[str]:
    """Each suffix is yielded once its file is written."""
    first = images.first
    if not (first.spectral and first.spectral.depths):
        return
    depths, values = first.spectral.depths
    spectra = next(iter(first.skies.values())).spectra
    assert spectra
    band = spectra.band
    axis = Spectrum(depths[0], depths[1] - depths[0], len(depths), kind="FDEP")
    for kind, part, stokes in (("real", np.real, "Q"), ("im", np.imag, "U"), ("tot", np.abs, "Plinear")):
        cube = images.cube(part(values)[:, None], "Jy/beam")
        cube = replace(cube, stokes=[stokes], spectrum=axis, cards=[("LAMSQ0", band.mean_square)])
        # RM-Tools finds a cube's companions only from its own names.
        ours, theirs = f"fdf_{kind}.fits", f"FDF_clean_{kind}.fits"
        write_fits_image(outputs.staged(ours), cube)
        shutil.copyfile(outputs.staged(ours), outputs.staged(theirs))
        yield from (ours, theirs)
    widths = images.cube(np.full((1, 1, *first.grid.shape), band.resolution, np.float32), "rad/m^2")
    write_fits_image(outputs.staged("RMSF_FWHM.fits"), replace(widths, stokes=["Plinear"]))
    np.savetxt(outputs.staged("frequencies.txt"), band.frequencies, fmt="%.12g")
    yield from ("RMSF_FWHM.fits", "frequencies.txt")
