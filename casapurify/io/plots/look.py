"""What a figure of the sky is asked to show."""

from dataclasses import dataclass

DEPTH_MAPS = ("ndepths", "rm1", "rm2", "rm3", "poli1", "poli2", "poli3", "fdf.mom0", "fdf.mom1", "fdf.mom2")
MAPS = ("image", "model", "residual", "poli", "polf", "alpha", "rm", "mom0", "mom1", "mom2", *DEPTH_MAPS)


@dataclass(frozen=True, kw_only=True)
class Look:
    """None leaves a choice to the data. Angles are in radians, and levels are in the unit of the image's file."""

    show: str | None = None
    stokes: str | None = None
    channel: int | None = None
    blur: float = 0.0
    """The FWHM of a round Gaussian on the model."""
    contours: bool | tuple[float, ...] | None = None
    ticks: str | None = None
    """'evpa', 'field' or 'none'."""
    derotate: bool | None = None
    zoom: bool | tuple[float, float] = True
    """Whether to frame the emission, or a width and a height."""
    offset: tuple[float, float] | None = None
    """Of the view's middle, east and north."""
    limits: tuple[float, float] | None = None
    rm_centre: float | None = None
    title: str | None = None
    largest_side: int = 2048
    """A view with more pixels along a side is drawn in blocks."""
