"""The parameters that choose the outputs and the use of the machine."""

from typing import Any

from casapurify.core import units
from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.declaration import Group, Parameter

# The trials that errormaps=True asks for. Their scatter gives each error to about a fifth.
_DEFAULT_TRIALS = 16
_MOST_TRIALS = 10_000


def _trials(value: Any) -> int:
    if str(value).lower() in ("true", "false"):
        return _DEFAULT_TRIALS if to.boolean(value) else 0
    count = to.integer(0)(value)
    if count == 1:
        raise ParameterError("a scatter needs two draws or more")
    if count > _MOST_TRIALS:
        raise ParameterError(f"each trial is a whole solve, and {_MOST_TRIALS:,} at most give the errors to 1%")
    return count


OUTPUTS = Group(
    "Outputs",
    (
        Parameter(
            "savemodel",
            default="none",
            dtype="str",
            parse=to.choice("none", "modelcolumn", virtual="modelcolumn"),
            doc="`'modelcolumn'` writes the model to MODEL_DATA. Only the selected rows and channels are written.",
        ),
        Parameter(
            "errormaps",
            default=0,
            dtype="Union[bool, int]",
            parse=_trials,
            doc="The number of trials for error maps; True is 16, and the most is 10,000. "
            "Each trial solves again with fresh noise, and the "
            "maps are the scatter between them.",
        ),
        Parameter(
            "diagnostics",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Also draw `diagnostics.png` and, in VLBI, `closures.png`. They are always drawn with `leakage`, "
            "`selfcal` or `align`.",
        ),
        Parameter(
            "overwrite",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Replace existing outputs. They are kept until the new ones are complete.",
        ),
        Parameter(
            "restart",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Go on from existing outputs, or from an interrupted run.",
        ),
    ),
)

COMPUTING = Group(
    "Computing",
    (
        Parameter(
            "engine",
            default="auto",
            dtype="str",
            parse=to.choice("auto", "ducc0"),
            doc="The gridder: `'auto'` or `'ducc0'`. `'ducc0'` makes every pass over the data with ducc0's wgridder. "
            "`'auto'` may use a faster gridder in the middle of a solve. The residual image that is written "
            "always comes from ducc0.",
        ),
        Parameter(
            "nthreads",
            default="auto",
            dtype="Union[int, str]",
            parse=to.optional(to.integer(1, 4096), "auto"),
            doc="Threads in each process. `'auto'` is the number of cores that the process may use.",
        ),
        Parameter(
            "memory",
            default="auto",
            dtype="str",
            parse=to.optional(to.measure(units.BYTES), "auto"),
            doc="The memory for visibilities in each process, as `'2GB'`. Data that do not fit are read from disk for "
            "each pass. `'auto'` is half of the free memory.",
        ),
        Parameter(
            "parallel",
            default=False,
            dtype="bool",
            parse=to.boolean,
            doc="Share the job among MPI processes. The command line sets this under `mpirun`.",
        ),
    ),
)
