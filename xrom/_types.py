"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array, on the host."""

DeviceArray: TypeAlias = Any
"""An array of whichever namespace a backend uses."""
