"""What each kind of map is coloured by, and what is drawn over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casapurify.core.arrays import Array, largest
from casapurify.core.beam import Beam
from casapurify.errors import DataError
from casapurify.io.plots.look import DEPTH_MAPS, Look
from casapurify.io.plots.page import angle_label
from casapurify.io.plots.scene import Scene

# In a model, and in a field of few beams, there are no ticks and no fractions below this many times the floor.
_TICKED = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    """A map (y, x) in colour. A brightness has a `noise`; anything else has a `colour_map`."""

    values: Array
    name: str
    unit: str = ""
    noise: float | None = None
    colour_map: str = ""
    centre: float | None = None
    """The value that takes the middle colour."""
    is_count: bool = False


@dataclass(frozen=True, eq=False)
class Ticks:
    """Maps (y, x) that are NaN where there is no tick. The `angle` is in degrees, east of north."""

    angle: Array
    intensity: Array
    fraction: Array | None
    meaning: str


class Layers:
    """All that a `look` shows of a scene, under one `beam`."""

    def __init__(self, scene: Scene, look: Look) -> None:
        self._scene = scene
        self._look = look
        images = scene.images
        self.show = look.show or ("model" if look.blur else "mom0" if scene.is_line else images.leading)
        self.beam, self._unit, self._noise = scene.beam, images.unit, scene.noise
        self._of_model = self.show == "model" or bool(look.blur) or images.leading == "model"
        if self._of_model:
            self._planes = scene.model(look.blur)
            self.beam = Beam(look.blur, look.blur) if look.blur else None
            self._unit = images.unit if images.leading == "model" else "Jy/pixel"
            self._unit = f"{self._unit.partition('/')[0]}/beam" if look.blur else self._unit
            # The model's faint levels are those of the image, as a surface brightness.
            area = self.beam.area if self.beam else images.grid.dx * images.grid.dy
            self._noise = scene.noise * (min(area / scene.beam.area, 1) if scene.beam else 1)
        else:
            self._planes = scene.planes

    @property
    def emission(self) -> Layer:
        """What frames the view. It is the same for an image, its model and its maps."""
        scene = self._scene
        if self.show.startswith("mom"):
            return self._integrated()
        return Layer(values=scene.planes[0], name="", noise=scene.floor(scene.planes[0], float(scene.noise[0])))

    @property
    def outline(self) -> Layer:
        """What the contours follow."""
        return self._integrated() if self.show.startswith("mom") else self._brightness(self._planes, 0)

    @property
    def colour(self) -> Layer:
        scene, show = self._scene, self.show
        if show in ("image", "model", "residual"):
            return self._stokes_plane()
        if show == "poli":
            stored = None if self._of_model or len(scene.images.channels) > 1 else scene.images.plane("poli")
            values = self._polarization["poli"] if stored is None else stored
            noise = float(self._noise[scene.images.stokes.index("Q")]) if scene.is_polarized else 0.0
            return Layer(values=values, name="Polarized intensity", unit=self._unit, noise=scene.floor(values, noise))
        if show == "polf":
            if "polf" not in self._polarization:
                raise DataError("The polarized fraction needs Stokes I as well.")
            return Layer(values=100 * self._polarization["polf"], name="Polarization", unit="%", colour_map="viridis")
        if show == "alpha":
            return Layer(values=scene.alpha, name="Spectral index", colour_map="viridis")
        if show == "rm":
            return self._of_rm(self._rotation["rm"], "RM")
        if show in DEPTH_MAPS:
            return self._in_depth()
        if show == "mom0":
            return self._integrated()
        values, line = scene.moments[show], scene.images.line
        assert line
        if show == "mom1":
            return Layer(values=values, name=line.label, colour_map="RdBu_r" if line.unit == "km/s" else "RdBu")
        return Layer(values=values, name="Dispersion", unit=line.unit, colour_map="viridis")

    @property
    def ticks(self) -> Ticks | None:
        look = self._look
        is_usual = self._scene.is_polarized and self.show in ("image", "model", "poli") and look.stokes in (None, "I")
        if look.ticks == "none" or not (look.ticks or look.derotate or is_usual):
            return None
        maps = self._polarization
        angle, remark = maps["pola"], ""
        if look.derotate or (look.derotate is None and not self._scene.is_line and self._scene.rotation):
            remark = ", derotated"
            angle = self._derotated(angle) if self._of_model else self._rotation["pola0"]
        angle = np.where(np.isfinite(maps.get("polf", angle)), angle, np.nan)
        if look.ticks == "field":
            return Ticks(angle + 90, maps["poli"], maps.get("polf"), f"magnetic field{remark}")
        return Ticks(angle, maps["poli"], maps.get("polf"), f"EVPA{remark}")

    def _of_rm(self, rm: Array, name: str) -> Layer:
        centre = float(f"{np.nanmedian(rm):.2g}") if self._look.rm_centre is None else self._look.rm_centre
        return Layer(
            values=rm, name=f"{name}, centred on {centre:g}", unit="rad/m²", colour_map="coolwarm", centre=centre
        )

    def _in_depth(self) -> Layer:
        scene, show = self._scene, self.show
        if (values := scene.images.plane(show)) is None:
            raise DataError(
                f"There is no map {show}. tpolsara writes it if it finds such a Faraday depth in a wide band."
            )
        if show == "ndepths":
            return Layer(
                values=np.where(values > 0, values, np.nan), name="Faraday depths", colour_map="viridis", is_count=True
            )
        if show == "fdf.mom2":
            return Layer(values=values, name="Spread in Faraday depth", unit="rad/m²", colour_map="viridis")
        if show == "fdf.mom1" or show.startswith("rm"):
            return self._of_rm(values, "Mean depth" if show == "fdf.mom1" else f"Depth {show[-1]}")
        name = "|P| of all depths" if show == "fdf.mom0" else f"|P| of depth {show[-1]}"
        return Layer(values=values, name=name, unit=self._unit, noise=scene.floor(values, float(self._noise[1])))

    @cached_property
    def _polarization(self) -> dict[str, Array]:
        scene = self._scene
        maps = scene.polarization(self._planes, self._noise)
        is_faint = np.zeros((), bool)
        if scene.has_few_beams and "polf" in maps:
            is_faint = self._planes[0] < _TICKED * scene.floor(self._planes[0], 0.0)
        if self._of_model and scene.images.leading != "model":
            # Only the restored image tells where there is polarization at all.
            is_faint = is_faint | np.isnan(scene.polarization(scene.planes, scene.noise)["pola"])
        return {kind: values if kind == "poli" else np.where(is_faint, np.nan, values) for kind, values in maps.items()}

    @property
    def _rotation(self) -> dict[str, Array]:
        if not self._scene.rotation:
            raise DataError(
                "No rotation measure is known. That needs polarization that is detected in a wide band, or in a cube."
            )
        return self._scene.rotation

    def _derotated(self, angle: Array) -> Array:
        """The model's angles turn as the image's do."""
        scene = self._scene
        return angle + self._rotation["pola0"] - scene.polarization(scene.planes, 0 * scene.noise)["pola"]

    def _stokes_plane(self) -> Layer:
        stokes = self._scene.images.stokes
        name = self._look.stokes or stokes[0]
        if name not in stokes:
            raise DataError(f"These images have Stokes {stokes}, and not {name}.")
        if self.show == "residual":
            values = self._scene.mean("residual")[stokes.index(name)]
            noise = largest(np.nan_to_num(values))
            return Layer(values=values, name=f"Residual of {name}", unit=self._unit, noise=noise, centre=0.0)
        return self._brightness(self._planes, stokes.index(name))

    def _brightness(self, planes: Array, number: int) -> Layer:
        name = self._scene.images.stokes[number]
        blurred = f" at {angle_label(self._look.blur)}" if self._look.blur else ""
        return Layer(
            values=planes[number],
            name=f"Model {name}{blurred}" if self._of_model else f"Stokes {name}",
            unit=self._unit,
            noise=self._scene.floor(planes[number], float(self._noise[number])),
            centre=None if name == "I" else 0.0,
        )

    def _integrated(self) -> Layer:
        values, images = self._scene.moments["mom0"], self._scene.images
        assert images.line
        noise = float(np.sqrt(np.nansum((images.noise[:, 0] * images.line.widths) ** 2)))
        unit = f"{images.unit} {images.line.unit}"
        return Layer(values=values, name="Integrated intensity", unit=unit, noise=self._scene.floor(values, noise))
