"""The command line, which also writes down the solver's memory: python solver_memory.py FOLDER task …

That is how far the process's resident memory rises, from when the data are read until the model is found: images,
islands, points and passes over the data. Each rank writes that in MB to FOLDER/<rank>.txt, and then the part of it that
is the libraries' code, of which a machine has one copy for all its ranks. It needs Linux.
"""

import re
import sys
from pathlib import Path

from casapurify.__main__ import run
from casapurify.core.memory import return_freed_memory
from casapurify.core.ranks import launched_rank
from casapurify.run.group_solver import GroupSolver

record, solve = Path(sys.argv.pop(1)) / f"{launched_rank()}.txt", GroupSolver.solve


def megabytes(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measured(*arguments):
    # What reading has freed would else be taken again unseen.
    return_freed_memory()
    before, code, result = megabytes("VmRSS"), megabytes("RssFile"), solve(*arguments)
    record.write_text(f"{megabytes('VmHWM') - before:.0f} {megabytes('RssFile') - code:.0f}")
    return result


GroupSolver.solve = measured
run()
