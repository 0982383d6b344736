"""Results as plain data."""

import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """With only the types that JSON has, so that the returned summary equals the stored one."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
