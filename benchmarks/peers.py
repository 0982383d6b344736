"""The other imagers, each on a case or a scene. Each gives its name, its error and its wall seconds."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import OUT, ROOT, cases, nrmse, pixels, realistic, reference, timed, wsclean
from scipy.ndimage import gaussian_filter

CASA = {"CASASITECONFIG": str(ROOT / "tasks" / "casa_config.py")}
WSCLEAN_OPTIONS = {
    "survey": "-multiscale-max-scales 6",
    "wide-band": "-channels-out 8 -join-channels -fit-spectral-pol 4",
    "faraday": "-channels-out 32 -pol IQU -join-polarizations -beam-shape 20 17.5 108",
    "polarized-survey": "-multiscale-max-scales 6 -pol IQU -join-polarizations -channels-out 16 -join-channels",
}
JOINED = "-weight natural -multiscale-max-scales 5 -pol IQUV -join-polarizations -channels-out 12 -join-channels"


def on_case(name):
    """The NRMSE of Stokes I; for CLEAN, under the beam that suits it best. None if the peer is not installed."""
    data, case = reference(name), cases.CASES[name]()
    if "jet" in name:
        return eht_imaging(case) if "EHTIM_PYTHON" in os.environ else None
    joint = len(data.sky) > 1
    seconds = wsclean(
        data.vis, data.grid["imsize"], data.cell, "-weight briggs 0" + " -pol IQU -join-polarizations" * joint
    )
    model = pixels(OUT / ("wsclean-I-model.fits" if joint else "wsclean-model.fits"))
    return "WSClean", min(nrmse(gaussian_filter(model, sigma), data.sky[0]) for sigma in np.arange(0, 3, 0.1)), seconds


def eht_imaging(case):
    correlations, sigma = cases.observe(case, 0)
    np.savez(
        OUT / "peer.npz",
        uv=case.uvw[:, :2] * case.freqs[0] / cases.LIGHT,
        baselines=case.baselines,
        vis=correlations[:, 0, [0, 3]].mean(axis=1),
        sigma=sigma / 2**0.5,
        cell=case.cell * cases.ARCSEC,
        size=case.sky.shape[-1],
        flux=case.sky[0].sum(),
    )
    script = Path(__file__).with_name("ehtim_peer.py")
    seconds, _ = timed([os.environ["EHTIM_PYTHON"], script, OUT / "peer.npz", OUT / "peer.npy"], MPLBACKEND="agg")
    return "eht-imaging", nrmse(np.load(OUT / "peer.npy"), case.sky[0]), seconds


def on_scene(name, scene, vis):
    """The whole score of realistic.py."""
    if scene.pointings:
        return "tclean", *tclean_mosaic(scene, vis)
    seconds = wsclean(vis, scene.size, scene.cell, f"-weight natural {WSCLEAN_OPTIONS.get(name, '')}")
    if name == "faraday":
        return "WSClean", rm_tools(scene), seconds
    image = {"wide-band": "wsclean-MFS", "polarized-survey": "wsclean-MFS-I"}.get(name, "wsclean")
    return "WSClean", realistic.score(scene, str(OUT / f"{image}-image.fits")), seconds


def on_pointing(sky, vis):
    """WSClean has no primary beam here, so its error is only the rms of its residual in Stokes I, in σ."""
    seconds = wsclean(vis, sky.size, sky.cell, JOINED)
    return "WSClean", float(pixels(OUT / "wsclean-MFS-I-residual.fits").std() / sky.noise), seconds


def tclean_mosaic(scene, vis):
    beam = "vp = casatools.vpmanager(); vp.setpbairy(telescope='VLA', dishdiam='25m', blockagediam='0m', "
    beam += "maxrad='1.8deg', reffreq='1GHz'); vp.saveastable('vp')"
    seconds = tclean(
        vis,
        ["image.pbcor"],
        beam,
        imsize=800,
        cell=f"{scene.cell}arcsec",
        phasecenter=0,
        gridder="mosaic",
        vptable="vp",
        deconvolver="multiscale",
        scales=[0, 8, 24],
        nsigma=2,
        usemask="pb",
        pbmask=0.2,
        niter=1000000,
        pbcor=True,
    )
    return realistic.score(scene, cropped(OUT / "tclean" / "a.image.pbcor.fits", scene.size)), seconds


def tclean(vis, exports, before="", **parameters):
    """Wall seconds; `exports` go to `OUT/tclean/a.*.fits`."""
    shutil.rmtree(folder := OUT / "tclean", ignore_errors=True)
    folder.mkdir()
    script = f"import os; os.chdir({str(folder)!r}); import casatasks, casatools; {before}\n"
    script += f"casatasks.tclean({str(vis)!r}, imagename='a', **{parameters!r})\n"
    script += f"for kind in {exports!r}: casatasks.exportfits(f'a.{{kind}}', f'a.{{kind}}.fits')"
    return timed([sys.executable, "-c", script], **CASA)[0]


def cropped(path, size):
    data, header = fits.getdata(path, header=True)
    margin = (data.shape[-1] - size) // 2
    fits.writeto(path, data[..., margin : margin + size, margin : margin + size], header, overwrite=True)
    return str(path)


def rm_tools(scene):
    """RM synthesis of WSClean's channels, where the truth is polarized."""
    from RMutils.util_RM import do_rmsynth_planes

    squares, depths = (299792458 / scene.freqs) ** 2, np.arange(-400, 400, 2.0)
    q, u = (np.array([pixels(OUT / f"wsclean-{n:04d}-{name}-image.fits") for n in range(32)]) for name in "QU")
    result = do_rmsynth_planes(q, u, squares, depths)
    amplitude = np.abs(result[0])
    best = np.clip(amplitude.argmax(axis=0), 1, len(depths) - 2)
    before, at, after = (np.take_along_axis(amplitude, best[None] + shift, 0)[0] for shift in (-1, 0, 1))
    for kind, values in (("rm", depths[best] + (after - before) / (2 * at - before - after)), ("poli", at)):
        fits.writeto(OUT / f"rmtools.{kind}.fits", values, overwrite=True)
    names = str(OUT / "wsclean-MFS-I-image.fits"), "", *(str(OUT / f"rmtools.{kind}.fits") for kind in ("rm", "poli"))
    return realistic.score(scene, *names)
