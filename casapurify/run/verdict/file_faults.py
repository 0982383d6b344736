"""The test for files that do not show the same sky."""

from collections import defaultdict

import numpy as np

from casapurify.core.arrays import Array
from casapurify.data.visibilities import Visibilities
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.verdict import Cause

ALIGNMENT = "alignment"
# Files are out of line if a shift, a scale and an EVPA offset for each would explain this share of the excess of χ².
_LEAST_SHARE = 0.3
# The spectra absorb most of the shift between VLBI's bands that are this factor apart, and leave the second figure as
# the least rms misfit.
_FAR_APART = 1.2
_LEAST_MISFIT = 1.4
_ADVICE = "Use align=True, which solves for a shift of each file, and gives each band a plane of its own."


def misaligned_files(case: Case) -> Cause | None:
    job, dataset = case.channel.job, case.channel.context.dataset
    files = list(dict.fromkeys(piece.source for piece in dataset.pieces))
    if len(files) < 2 or job.channels or job.mosaic or case.state.sky.is_empty or case.evidence.excess <= 0:
        return None
    frequencies = [
        np.mean([piece.frequencies.mean() for piece in dataset.pieces if piece.source is file]) for file in files
    ]
    is_far_apart = max(frequencies) > _FAR_APART * min(frequencies)
    if dataset.observation.is_vlbi and is_far_apart and case.evidence.misfit > _LEAST_MISFIT:
        return Cause(
            ALIGNMENT, f"No one sky fits these bands, as each has its own origin once it is self-calibrated. {_ADVICE}"
        )

    equations: dict[int, Array] = defaultdict(lambda: np.zeros((5, 5)))
    file_of = {piece.number: files.index(piece.source) for piece in dataset.pieces}
    for piece, sums in case.state.store.corrected.collect(lambda chunk: (chunk.piece, _products(case, chunk))):
        equations[file_of[piece]] += sums
    # Only what the files do not share is theirs.
    gains = np.sum([_gains(sums) for sums in equations.values()], axis=0) - _gains(
        np.sum(list(equations.values()), axis=0)
    )
    shares = gains / (case.data.weight * float(case.evidence.sigmas.min()) ** 2 * case.evidence.excess)
    if shares[-1] < _LEAST_SHARE:
        return None
    needs = [
        "shift",
        *(name for name, step in zip(("flux", "evpa"), np.diff(shares), strict=True) if step > 0.1 * shares[-1]),
    ]
    advice = _ADVICE if len(needs) == 1 else f"Use align={','.join(needs)!r}."
    if job.placements and len(needs) == 1:
        return None
    return Cause(
        ALIGNMENT, f"The files disagree: aligning them would explain {min(shares[-1], 1):.0%} of the misfit. {advice}"
    )


def _products(case: Case, chunk: Visibilities) -> Array:
    """The weighted inner products of the model's derivatives by the place, the scale and the EVPA, and the residual."""
    stokes = case.state.task.stokes
    products = case.state.store.preparation.products(chunk, stokes)
    if not len(products.response):
        return np.zeros((5, 5))
    planes = case.state.sky.predict(case.data.aperture(products))
    turned = np.zeros_like(planes)
    if stokes.startswith("IQU"):
        turned[1], turned[2] = -planes[2], planes[1]
    model, longest = products.from_stokes(planes), case.data.statistics.longest.distance
    by_place = [1j * axis / longest * model for axis in (chunk.u, chunk.v)]
    columns = np.array([*by_place, model, products.from_stokes(turned), products.data - model]).reshape(5, -1)
    return (columns.conj() * products.weights.ravel() @ columns.T).real * products.unit


def _gains(sums: Array) -> Array:
    """What the shift takes off χ², then with the scale, and then with the EVPA too."""
    return np.array([sums[:n, 4] @ np.linalg.lstsq(sums[:n, :n], sums[:n, 4], rcond=1e-12)[0] for n in (2, 3, 4)])
