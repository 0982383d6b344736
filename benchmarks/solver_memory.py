"""The command line, which also writes down what the islands' solvers hold: python solver_memory.py FOLDER task …

That is every array that the islands lead to after a cycle, short of the data term of the whole field. Each rank writes
its largest figure in MB to FOLDER/<rank>.txt.
"""

import gc
import sys
from pathlib import Path
from types import FunctionType, ModuleType

import numpy as np

from casapurify.__main__ import run
from casapurify.core.ranks import launched_rank
from casapurify.imaging.island_set import IslandSet
from casapurify.likelihood.likelihood import Likelihood

record, sizes, solve = Path(sys.argv.pop(1)) / f"{launched_rank()}.txt", [], IslandSet.solve


def array_bytes(root):
    seen, waiting, total = set(), [root], 0
    while waiting:
        own = waiting.pop()
        if id(own) in seen or isinstance(own, type | ModuleType) or type(own) is Likelihood:
            continue
        seen.add(id(own))
        if isinstance(own, np.ndarray):
            total += own.nbytes * (own.base is None)
            waiting.append(own.base)
        else:
            waiting += own.__closure__ or () if isinstance(own, FunctionType) else gc.get_referents(own)
    return total


def measured(islands, *arguments):
    result = solve(islands, *arguments)
    sizes.append(array_bytes(islands._islands))
    record.write_text(f"{max(sizes) / 2**20:.0f}")
    return result


IslandSet.solve = measured
run()
