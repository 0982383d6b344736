"""Sparse full-polarization imaging for radio interferometers, as CASA-style tasks.

The public interface is the names below, `casapurify.errors` and `casapurify.parts`. The subpackages are
private.
"""

from casapurify.core.version import VERSION as __version__
from casapurify.errors import CasapurifyError
from casapurify.interface.hosts import install_casa_tasks
from casapurify.interface.tasks import tmeasure, tpolsara, tpurify, tsimulate

__all__ = ["CasapurifyError", "__version__", "install_casa_tasks", "tmeasure", "tpolsara", "tpurify", "tsimulate"]
