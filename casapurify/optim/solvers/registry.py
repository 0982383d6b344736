"""The solvers by name."""

from casapurify.optim.solvers.admm import ADMM
from casapurify.optim.solvers.douglas_rachford import DouglasRachford
from casapurify.optim.solvers.primal_dual import PrimalDual, RandomisedPrimalDual
from casapurify.optim.solvers.sdmm import SDMM
from casapurify.optim.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    "sdmm": SDMM,
    "pd": PrimalDual,
    "rpd": RandomisedPrimalDual,
    "admm": ADMM,
    "dr": DouglasRachford,
}
