"""The priors by name."""

from collections.abc import Callable
from functools import partial

from casapurify.priors.prior import Layout, Prior
from casapurify.priors.sparse import IuwtAnalysis, IuwtSynthesis, L1AndTotalVariation, OrthonormalBases, TotalVariation

PRIORS: dict[str, Callable[[Layout], Prior]] = {
    "sara": partial(OrthonormalBases, orders=tuple(range(9))),
    "dirac": partial(OrthonormalBases, orders=(0,)),
    **{f"db{order}": partial(OrthonormalBases, orders=(order,)) for order in range(1, 9)},
    "iuwt": IuwtAnalysis,
    "iuwt-synthesis": IuwtSynthesis,
    "tv": TotalVariation,
    "l1+tv": L1AndTotalVariation,
}
