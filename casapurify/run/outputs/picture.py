"""What the picture of a result shows."""

from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from casapurify.analysis.polarization import polarization_maps
from casapurify.io.plots.panels import line_panels, map_panels
from casapurify.io.plots.picture import draw_picture, save_picture
from casapurify.run.outputs.images import Images

# A cube with this many channels is shown as a line: its moments, and its spectrum.
_FEWEST_LINE_CHANNELS = 5


def write_picture(images: Images, path: Path) -> None:
    """The restored image, averaged over the channels, with its polarization and any further panels."""
    image = images.cubes["image"]
    filled = np.flatnonzero(np.isfinite(images.noise[:, 0])).tolist()
    mean = reduce(np.add, (image.data[index] for index in filled))[None]
    if len(filled) > 1:
        mean = mean / np.float32(len(filled))
    noise = np.sqrt(np.sum(images.noise[filled] ** 2, axis=0, keepdims=True)) / len(filled)
    sigma = float(noise[0, 0])
    shown = replace(image, data=mean[:, :1], spectrum=images.whole_band, beams=[images.beams[filled[len(filled) // 2]]])
    polarization = polarization_maps(mean, "".join(image.stokes), noise) if "pola" in images.cubes else {}
    spectral = {kind: cube.data[0][None] for kind, cube in images.cubes.items() if kind in ("alpha", "rm", "pola0")}
    panels = map_panels(spectral)

    if len(filled) >= _FEWEST_LINE_CHANNELS and not panels:
        integrated, panels = line_panels(image, images.noise[:, 0])
        shown = replace(shown, data=integrated.image[None, None], unit=integrated.unit)
        sigma *= integrated.scale * len(filled)
        polarization = {}
    elif images.first.spectral and "pola0" in spectral:
        # The ticks show the angles with the Faraday rotation undone.
        angles = spectral["pola0"]
        polarization |= {
            "pola": angles,
            "pola0": angles,
            "polf": np.where(np.isfinite(angles), polarization["polf"], np.nan),
        }
    save_picture(draw_picture(shown, sigma, polarization, panels), path)
