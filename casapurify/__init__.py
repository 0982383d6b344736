"""Sparse full-polarization imaging for radio interferometers, as CASA-style tasks.

The public interface is the names below, `casapurify.errors` and `casapurify.parts`. The subpackages are
private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from casapurify.core.version import VERSION as __version__
from casapurify.errors import CasapurifyError

if TYPE_CHECKING:
    from casapurify.interface.casa.shell import install_casa_tasks
    from casapurify.interface.tasks import tmeasure, tplot, tpolsara, tpurify, tsimulate, tstat

__all__ = [
    "CasapurifyError",
    "__version__",
    "install_casa_tasks",
    "tmeasure",
    "tplot",
    "tpolsara",
    "tpurify",
    "tsimulate",
    "tstat",
]


def __getattr__(name: str) -> Any:
    """The tasks load on first use, so that the command line can set numpy up before it is imported."""
    if name not in __all__:
        raise AttributeError(f"module 'casapurify' has no attribute {name!r}")
    return getattr(
        import_module(f"casapurify.interface.{'casa.shell' if name == 'install_casa_tasks' else 'tasks'}"), name
    )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
