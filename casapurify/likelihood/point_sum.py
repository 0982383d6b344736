"""The points' visibilities, kept from pass to pass so that only those that have changed are summed again."""

from collections.abc import Callable

from casapurify.core.arrays import Array
from casapurify.sky.points import Points

# Fewer points than this cost less to sum than the rest of a pass.
FEWEST_KEPT = 50
# A sum is only as precise as the noise calls for, so it is made afresh once that has fallen by this factor.
_DEEPER = 2.0


class PointSum:
    """It keeps the last chunk's alone. Where points are many and passes dear, the image is large and so is a chunk."""

    def __init__(self) -> None:
        self._kept: tuple[tuple[object, ...], float, Points, Array] | None = None

    def of(
        self, points: Points, setting: tuple[object, ...], noise: float, predict: Callable[[Points], Array]
    ) -> Array:
        """`predict` depends on the objects in `setting`, and must not wait for other ranks. Do not write to this."""
        if self._kept and all(own is theirs for own, theirs in zip(setting, self._kept[0], strict=True)):
            _, first_noise, before, values = self._kept
            # A fit takes out a few for a while, and the next pass wants them all again.
            if 2 * len(points) < len(before):
                return predict(points)
            gone, new = before[points.numbers_of(before) < 0], points[before.numbers_of(points) < 0]
            if first_noise <= _DEEPER * noise and 2 * (len(gone) + len(new)) < len(points):
                if change := Points.joined([gone.with_fluxes(-gone.fluxes), new]):
                    values = values + predict(change)
                self._kept = setting, first_noise, Points.from_table(points.table), values
                return values
        self._kept = setting, noise, Points.from_table(points.table), (values := predict(points))
        return values
