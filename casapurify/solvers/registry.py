"""The solvers by name."""

from casapurify.solvers.admm import ADMM
from casapurify.solvers.douglas_rachford import DouglasRachford
from casapurify.solvers.primal_dual import PrimalDual, RandomisedPrimalDual
from casapurify.solvers.sdmm import SDMM
from casapurify.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    "sdmm": SDMM,
    "pd": PrimalDual,
    "rpd": RandomisedPrimalDual,
    "admm": ADMM,
    "dr": DouglasRachford,
}
