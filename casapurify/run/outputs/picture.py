"""The picture of a result."""

from pathlib import Path

import numpy as np

from casapurify.io.images.image_set import ImageSet
from casapurify.io.plots.page import save_page
from casapurify.io.plots.picture import draw_picture
from casapurify.run.outputs.images import Images


def write_picture(images: Images, path: Path) -> None:
    image = images.cubes["image"]
    grid = image.grid
    in_memory = ImageSet(
        read=lambda kind: images.cubes[kind].data if kind in images.cubes else None,
        leading="image",
        unit=image.unit,
        stokes="".join(image.stokes),
        grid=grid,
        steps=np.diag([-grid.dx, grid.dy]),
        origin=(grid.nx // 2, grid.ny // 2),
        centre=image.observation.centre,
        frequencies=np.array(image.spectrum.frequencies),
        line=images.line,
        beams=images.beams,
        noise=images.noise,
        to_jansky=lambda channel: grid.dx * grid.dy / images.beams[channel].area,
        target=image.observation.target,
    )
    save_page(draw_picture(in_memory), path)
