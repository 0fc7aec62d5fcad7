"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array, on the host."""

DeviceArray: TypeAlias = Any
"""An array of whichever namespace a backend uses."""


AnyArray: TypeAlias = Any
"""An array on the host or on a device, in code that serves both. What it returns is where its arguments are."""
