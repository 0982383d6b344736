"""How far from the pointing centre polarization can be trusted, under a beam that is taken as unpolarized."""

import math

from casapurify.core.grid import LIGHT_SPEED
from casapurify.io.images.beam_cubes import is_beam_pattern
from casapurify.jones.beams.dishes import AIRY_WIDTH
from casapurify.jones.beams.primary_beam import dish_diameter
from casapurify.run.results import Result

TRUSTED_LEAKAGE = 0.005
# A dish turns about this share of I into Q, U or V at half power. That into Q and U rises as the square of the offset,
# and that into V, from a squint, in proportion to it.
_AT_HALF_POWER = 0.05
_POWERS = {"Q": 2, "U": 2, "V": 1}


def polarization_reach(result: Result) -> dict[str, float]:
    """In radians at the highest frequency, for each Stokes parameter of which the image reaches further."""
    job, dataset = result.job, result.dataset
    diameter = dish_diameter(dataset.observation)
    if is_beam_pattern(job.pb) or job.mueller is not None or not diameter:
        return {}
    highest = max(float(piece.frequencies.max()) for piece in dataset.pieces)
    half_power = AIRY_WIDTH / 2 * LIGHT_SPEED / highest / diameter
    farthest = math.sqrt(2) * result.grid.half_width + max(
        map(dataset.observation.centre.separation, dataset.views.pointings)
    )
    radii = {name: half_power * (TRUSTED_LEAKAGE / _AT_HALF_POWER) ** (1 / power) for name, power in _POWERS.items()}
    return {name: radius for name, radius in radii.items() if name in job.stokes and radius < farthest}
