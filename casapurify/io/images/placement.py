"""Where the pixels of a user's image lie on the sky, in any projection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import FITS_FRAMES, FRAMES, Direction, converted, unit_vectors
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, quantity

# Direction cosines that are on no image.
_NOWHERE = 2.0


@dataclass(frozen=True, eq=False)
class Placement:
    """`wcs` is astropy's, of the image's x and y. Pixels count from 0."""

    wcs: Any
    frame: str

    @classmethod
    def of_fits(cls, wcs: Any) -> "Placement":
        kind, system, equinox = wcs.wcs.lngtyp, wcs.wcs.radesys, wcs.wcs.equinox
        frame = {("FK5", 2000): "J2000", ("FK4", 1950): "B1950", ("FK4-NO-E", 1950): "B1950"}.get(
            (system, equinox), system
        )
        frame = "GALACTIC" if kind == "GLON" else frame if kind == "RA" else kind
        if frame not in FRAMES:
            raise ValueError(f"its sky is in {frame} {equinox:g}; regrid it to one of {', '.join(FRAMES)}")
        return cls(wcs, frame)

    @classmethod
    def of_casa(cls, record: dict[str, Any]) -> "Placement":
        """From a direction coordinate, with the longitude along x."""
        from astropy.wcs import WCS

        if (frame := record["system"].removesuffix("_VLA")) not in FRAMES:
            raise ValueError(f"its sky is in {frame}; regrid it to one of {', '.join(FRAMES)}")
        wcs, degrees = WCS(naxis=2), np.degrees([quantity(f"1{unit}", ANGLE) for unit in record["units"]])
        wcs.wcs.ctype = [f"{axis}-{record['projection']}" for axis in ("RA--", "DEC-")]
        wcs.wcs.crval, wcs.wcs.cdelt = record["crval"] * degrees, record["cdelt"] * degrees
        wcs.wcs.crpix, wcs.wcs.pc = record["crpix"] + 1, record["pc"]
        wcs.wcs.lonpole, wcs.wcs.latpole = record["longpole"], record["latpole"]
        first = int(record["projection"] != "ZPN")
        wcs.wcs.set_pv([(2, n, value) for n, value in enumerate(record["projection_parameters"], start=first)])
        wcs.wcs.set()
        return cls(wcs, frame)

    @classmethod
    def of_grid(cls, grid: Grid, centre: Direction) -> "Placement":
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.lonpole = ["RA---SIN", "DEC--SIN"], 180.0
        wcs.wcs.crval, wcs.wcs.cdelt = np.degrees([centre.ra, centre.dec]), np.degrees([-grid.dx, grid.dy])
        wcs.wcs.crpix = [grid.nx // 2 + 1, grid.ny // 2 + 1]
        wcs.wcs.radesys, wcs.wcs.equinox = FITS_FRAMES[centre.frame]
        wcs.wcs.set()
        return cls(wcs, centre.frame)

    @property
    def reference(self) -> Direction:
        own = self.wcs.wcs
        ra, dec = np.radians(own.crval[[own.lng, own.lat]]).tolist()
        return Direction(ra, dec, self.frame)

    def direction_of(self, x: float, y: float) -> Direction:
        if (x + 1, y + 1) == tuple(self.wcs.wcs.crpix):
            return self.reference
        ra, dec = self._angles(np.array(x), np.array(y)).tolist()
        return Direction(ra, dec, self.frame)

    def cosines_of(self, x: Array, y: Array, centre: Direction) -> Array:
        """(…, 2): l and m about the centre."""
        ra, dec = self._angles(x, y)
        on_sky = np.isfinite(ra + dec)
        vectors = (
            unit_vectors(*converted(np.nan_to_num(ra), np.nan_to_num(dec), self.frame, centre.frame)) @ centre.axes().T
        )
        return np.where((on_sky & (vectors[..., 2] > 0))[..., None], vectors[..., :2], _NOWHERE)

    def pixels_of(self, places: Array, centre: Direction) -> Array:
        """(2, place): y and x of (place, 2) of l and m. They are far off the image where the projection has none."""
        on_sky = np.sum(places**2, axis=1) < 1
        angles = np.degrees(converted(*centre.at_cosines(places * on_sky[:, None]), centre.frame, self.frame))
        x, y = self.wcs.all_world2pix(*angles[:: 1 - 2 * self.wcs.wcs.lng], 0, quiet=True)
        return np.where(on_sky & np.isfinite(x + y), [y, x], -1e9)

    def jacobian(self, x: float, y: float) -> Array:
        """Rows: the step in (l, m) of one in x and of one in y, at a pixel."""
        steps = self.cosines_of(
            x + np.array([0.5, 0, -0.5, 0]), y + np.array([0, 0.5, 0, -0.5]), self.direction_of(x, y)
        )
        return steps[:2] - steps[2:]

    def _angles(self, x: Array, y: Array) -> Array:
        return np.radians(self.wcs.all_pix2world(x, y, 0))[:: 1 - 2 * self.wcs.wcs.lng]
