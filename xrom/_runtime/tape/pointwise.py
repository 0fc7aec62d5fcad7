"""Functions that treat every point of every sample alike, run in one compiled pass over their arrays."""

import math
import struct
from collections.abc import Callable
from functools import cache, lru_cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._types import Array, Function
from .operations import Program
from .recording import Tape

if TYPE_CHECKING:
    from .native import Kernel

_REGISTER_BYTES = 32

# An *outline* is all that describes a value but for the contents of its arrays. That of an array is (np.ndarray, its
# shape before the last two axes, ()). That of a tuple or a mapping is (its type, its keys, the outlines of its parts).
Outline = Any
Strided = tuple[tuple[int, ...], bool, tuple[int, ...]]
"""An array's shape without its samples, whether it has only one of those, and its strides."""


def _outline(value: Any, arrays: list[Array]) -> Outline:
    """Return the outline of a `value`, and append its arrays to `arrays`."""
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return np.ndarray, value.shape[:-2], ()
    if isinstance(value, tuple):
        return type(value), (), tuple([_outline(part, arrays) for part in value])
    if isinstance(value, dict | MappingProxyType):
        return dict, tuple(value), tuple([_outline(part, arrays) for part in value.values()])
    return value


def _filled(outline: Outline, array_of: Callable[[tuple[int, ...]], Array]) -> Any:
    """Return the value that has an `outline`. `array_of` gives each array in turn, from its leading shape."""
    if not isinstance(outline, tuple):
        return outline
    kind, keys, outlines = outline
    if kind is np.ndarray:
        return array_of(keys)
    parts = [_filled(part, array_of) for part in outlines]
    if kind is dict:
        return dict(zip(keys, parts, strict=True))
    return tuple(parts) if kind is tuple else kind(*parts)


@cache
def _recorded(function: Callable[..., Any], arguments: Outline) -> tuple[Program, Outline]:
    """Return the program of a `function` for `arguments` with this outline, and the outline of its result."""
    tape = Tape()
    results = list[Array]()
    outline = _outline(function(*_filled(arguments, lambda shape: tape.arguments((*shape, 1, 1)))), results)
    return tape.program(results), outline


@cache
def _kernel(
    function: Callable[..., Any], arguments: Outline, dtype: np.dtype, lanes: int, varies: tuple[bool, ...]
) -> "Kernel":
    from .native import kernel

    return kernel(_recorded(function, arguments)[0], dtype, lanes, varies)


class _Plan(NamedTuple):
    """How one function runs on arrays of given shapes and strides, whatever their number of samples."""

    kernel: "Kernel"
    results: int
    points: int
    outline: Outline  # of the function's result
    places: bytes  # of the arguments, as the kernel takes them


@lru_cache(1024)
def _plan(function: Callable[..., Any], arguments: Outline, dtype: np.dtype, arrays: tuple[Strided, ...]) -> _Plan:
    rows = []
    for number, (sizes, is_shared, strides) in enumerate(arrays):
        shape = (*sizes[:-1], 1 if is_shared else 2, sizes[-1])
        steps = np.where(np.array(shape) > 1, strides, 0)
        rows += [(1 + number, np.dot(index, steps[:-2]), *steps[-2:]) for index in np.ndindex(shape[:-2])]
    table = np.array(rows, dtype=np.int64)
    (points,) = np.broadcast_shapes(*(shape[-1:] for shape, _, _ in arrays))
    lanes = _REGISTER_BYTES // dtype.itemsize
    varies = tuple((table[:, 3] != 0).tolist())
    program, outline = _recorded(function, arguments)
    return _Plan(
        kernel=_kernel(function, arguments, dtype, lanes if points >= lanes else 1, varies),
        results=program.results,
        points=points,
        outline=outline,
        places=table[:, :3].tobytes(),
    )


def _readable(array: Array, dtype: np.dtype) -> Array:
    """Return an array in a `dtype`, with the entries of each row side by side unless they are all one."""
    if array.dtype == dtype and (array.strides[-1] in (0, dtype.itemsize) or array.shape[-1] == 1):
        return array
    return array.astype(dtype, order="C")


@cache
def fused(function: Function) -> Function:
    """Return a version of a pointwise `function` that makes no temporaries.

    Its arguments and its result are arrays, or tuples and mappings of them. Each array ends in the axes
    (samples, points), either of which may be 1. Any other argument must be hashable, and is a constant of the program.
    """

    def run(*arguments: Any) -> Any:
        arrays = list[Array]()
        outline = _outline(arguments, arrays)
        dtype = np.result_type(*arrays)
        arrays = [_readable(array, dtype) for array in arrays]
        counts = {array.shape[-2] for array in arrays} - {1} or {1}
        (samples,) = counts  # The arrays must broadcast.
        strided = [(array.shape[:-2] + array.shape[-1:], array.shape[-2] == 1, array.strides) for array in arrays]
        plan = _plan(function, outline, dtype, tuple(strided))
        points = plan.points
        results = np.empty((samples, plan.results, points), dtype)
        if results.size:
            identities = struct.pack(f"{1 + len(arrays)}q", id(results), *map(id, arrays))
            plan.kernel(identities, plan.places, samples, points)
        by_result = results.swapaxes(0, 1)
        taken = 0

        def next_result(shape: tuple[int, ...]) -> Array:
            nonlocal taken
            first = taken
            taken += math.prod(shape)
            return by_result[first:taken].reshape(*shape, samples, points)

        return _filled(plan.outline, next_result)

    result: Any = run
    return result
