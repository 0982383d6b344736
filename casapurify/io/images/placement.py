"""Where the pixels of a user's image lie on the sky, in any projection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.direction import FITS_FRAMES, FRAMES, Direction, converted, unit_vectors
from casapurify.core.grid import Grid
from casapurify.core.units import ANGLE, quantity

# A direction cosine that is on no image.
_NO_COSINE = 2.0
# A pixel coordinate that is on no image.
_NO_PIXEL = -1e9
_FRAME_OF_SYSTEM = {("FK5", 2000): "J2000", ("FK4", 1950): "B1950", ("FK4-NO-E", 1950): "B1950"}


@dataclass(frozen=True, eq=False)
class Placement:
    """An image's sky coordinates: astropy's `wcs` for its x and y, and their frame. Pixels count from 0."""

    wcs: Any
    frame: str

    @classmethod
    def of_fits(cls, wcs: Any) -> "Placement":
        """Make it from the two celestial axes of a FITS header."""
        header = wcs.wcs
        if header.lngtyp == "RA":
            frame = _FRAME_OF_SYSTEM.get((header.radesys, header.equinox), header.radesys)
        elif header.lngtyp == "GLON":
            frame = "GALACTIC"
        else:
            frame = header.lngtyp
        if frame not in FRAMES:
            raise ValueError(f"its sky is in {frame} {header.equinox:g}; regrid it to one of {', '.join(FRAMES)}")
        return cls(wcs, frame)

    @classmethod
    def of_casa(cls, record: dict[str, Any]) -> "Placement":
        """Make it from a CASA image's direction coordinate, with the longitude along x."""
        from astropy.wcs import WCS  # It is slow to import.

        frame = record["system"].removesuffix("_VLA")
        if frame not in FRAMES:
            raise ValueError(f"its sky is in {frame}; regrid it to one of {', '.join(FRAMES)}")
        projection = record["projection"]
        degrees_per_unit = np.degrees([quantity(f"1{unit}", ANGLE) for unit in record["units"]])
        wcs = WCS(naxis=2)
        names = ("GLON", "GLAT") if frame == "GALACTIC" else ("RA--", "DEC-")
        wcs.wcs.ctype = [f"{name}-{projection}" for name in names]
        wcs.wcs.crval = record["crval"] * degrees_per_unit
        wcs.wcs.cdelt = record["cdelt"] * degrees_per_unit
        wcs.wcs.crpix = record["crpix"] + 1
        wcs.wcs.pc = record["pc"]
        wcs.wcs.lonpole = record["longpole"]
        wcs.wcs.latpole = record["latpole"]
        if frame in FITS_FRAMES:
            wcs.wcs.radesys, wcs.wcs.equinox = FITS_FRAMES[frame]
        # Only ZPN has a parameter with the number zero.
        parameters = enumerate(record["projection_parameters"], start=0 if projection == "ZPN" else 1)
        wcs.wcs.set_pv([(2, number, value) for number, value in parameters])
        wcs.wcs.set()
        return cls(wcs, frame)

    @classmethod
    def of_grid(cls, grid: Grid, centre: Direction) -> "Placement":
        """Make it for a grid of this imager, which is in the SIN projection."""
        from astropy.wcs import WCS  # It is slow to import.

        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"]
        wcs.wcs.lonpole = 180.0
        wcs.wcs.crval = np.degrees([centre.ra, centre.dec])
        wcs.wcs.cdelt = np.degrees([-grid.dx, grid.dy])
        wcs.wcs.crpix = [grid.nx // 2 + 1, grid.ny // 2 + 1]
        wcs.wcs.radesys, wcs.wcs.equinox = FITS_FRAMES[centre.frame]
        wcs.wcs.set()
        return cls(wcs, centre.frame)

    @property
    def reference(self) -> Direction:
        """The direction of the reference pixel."""
        ra, dec = np.radians(self.wcs.wcs.crval[self._world_order]).tolist()
        return Direction(ra, dec, self.frame)

    def direction_of(self, x: float, y: float) -> Direction:
        if (x + 1, y + 1) == tuple(self.wcs.wcs.crpix):
            return self.reference  # It is exact, where the projection would round.
        ra, dec = self._angles_of(np.array(x), np.array(y)).tolist()
        return Direction(ra, dec, self.frame)

    def cosines_of(self, x: Array, y: Array, centre: Direction) -> Array:
        """Return the l and m (…, 2) of pixels about a centre. They are above one outside its hemisphere."""
        ra, dec = self._angles_of(x, y)
        on_sky = np.isfinite(ra + dec)
        ra, dec = converted(np.nan_to_num(ra), np.nan_to_num(dec), self.frame, centre.frame)
        cosines = unit_vectors(ra, dec) @ centre.axes().T
        visible = on_sky & (cosines[..., 2] > 0)
        return np.where(visible[..., None], cosines[..., :2], _NO_COSINE)

    def pixels_of(self, places: Array, centre: Direction) -> Array:
        """Return the y and x (2, place) of l and m (place, 2). They are far off the image where it has none."""
        on_sky = np.sum(places**2, axis=1) < 1
        ra, dec = centre.at_cosines(places * on_sky[:, None])
        world = np.degrees(converted(ra, dec, centre.frame, self.frame))[self._world_order]
        x, y = self.wcs.all_world2pix(world[0], world[1], 0, quiet=True)
        return np.where(on_sky & np.isfinite(x + y), [y, x], _NO_PIXEL)

    def jacobian(self, x: float, y: float) -> Array:
        """Return the 2 × 2 matrix whose rows are the changes in (l, m) across a pixel, along x and along y."""
        edges_x = x + np.array([0.5, 0, -0.5, 0])
        edges_y = y + np.array([0, 0.5, 0, -0.5])
        edges = self.cosines_of(edges_x, edges_y, self.direction_of(x, y))
        return edges[:2] - edges[2:]

    @property
    def _world_order(self) -> list[int]:
        """The index that takes the image's two world coordinates to longitude and latitude, and back."""
        return [self.wcs.wcs.lng, self.wcs.wcs.lat]

    def _angles_of(self, x: Array, y: Array) -> Array:
        """Return the longitudes and latitudes (2, …) of pixels, in radians."""
        return np.radians(self.wcs.all_pix2world(x, y, 0))[self._world_order]
