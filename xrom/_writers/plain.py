"""Results in the form that JSON can hold."""

from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Return a value with lists for its arrays and tuples. A number that is not finite becomes None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
