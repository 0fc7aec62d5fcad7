"""Functions that treat every point of every sample alike, run in one compiled pass over their arrays."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._types import Array
from .operations import Program
from .recording import Tape

Function = TypeVar("Function", bound=Callable[..., Any])


class _Slot(NamedTuple):
    """The place of an array in an outline, with its shape before the last two axes."""

    shape: tuple[int, ...]


class _Group(NamedTuple):
    """The outline of a tuple, a named tuple or a mapping."""

    kind: type
    keys: tuple[str, ...]
    parts: tuple[Hashable, ...]


def _outline(value: Any, arrays: list[Array]) -> Hashable:
    """Return all that describes a `value` but for the contents of its arrays, which are appended to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return _Slot(value.shape[:-2])
    if isinstance(value, tuple):
        return _Group(type(value), (), tuple([_outline(part, arrays) for part in value]))
    if isinstance(value, Mapping):
        return _Group(dict, tuple(value), tuple([_outline(part, arrays) for part in value.values()]))
    return value


def _filled(outline: Hashable, array_of: Callable[[tuple[int, ...]], Array]) -> Any:
    """Return the value that has an `outline`. `array_of` gives each array in turn, from its slot's shape."""
    if isinstance(outline, _Slot):
        return array_of(outline.shape)
    if not isinstance(outline, _Group):
        return outline
    parts = [_filled(part, array_of) for part in outline.parts]
    if outline.kind is dict:
        return dict(zip(outline.keys, parts, strict=True))
    return tuple(parts) if outline.kind is tuple else outline.kind(*parts)


@cache
def _recorded(function: Callable[..., Any], arguments: Hashable) -> tuple[Program, Hashable]:
    """Return the program of a `function` for `arguments` with this outline, and the outline of its result."""
    tape = Tape()
    results = list[Array]()
    outline = _outline(function(*_filled(arguments, lambda shape: tape.arguments((*shape, 1, 1)))), results)
    return tape.program(results), outline


def _sources(array: Array) -> Iterator[tuple[int, int, int]]:
    """Yield the address of each of an array's tables (samples, points), and its strides. They are 0 to broadcast."""
    *leading, rows, columns = array.shape
    *strides, between_rows, between_columns = array.strides
    addresses = [array.ctypes.data]
    for length, stride in zip(leading, strides, strict=True):
        addresses = [address + number * stride for address in addresses for number in range(length)]
    for address in addresses:
        yield address, between_rows * (rows > 1), between_columns * (columns > 1)


def fused(function: Function) -> Function:
    """Return a version of a pointwise `function` that makes no temporaries.

    Its arguments and its result are arrays, or tuples and mappings of them. Each array ends in the axes
    (samples, points), either of which may be 1. Any other argument must be hashable, and is a constant of the program.
    """
    from .replay import replay

    def run(*arguments: Any) -> Any:
        arrays = list[Array]()
        program, outline = _recorded(function, _outline(arguments, arrays))
        dtype = np.result_type(*arrays)
        arrays = [array.astype(dtype, copy=False) for array in arrays]
        samples, points = np.broadcast_shapes(*{array.shape[-2:] for array in arrays})
        sources = np.array([source for array in arrays for source in _sources(array)], dtype=np.int64)
        results = np.empty((samples, program.results, points), dtype)
        replay(program.code, program.constants, program.registers, sources, results)
        taken = 0

        def next_result(shape: tuple[int, ...]) -> Array:
            nonlocal taken
            first = taken
            taken += math.prod(shape)
            return results[:, first:taken].swapaxes(0, 1).reshape(*shape, samples, points)

        return _filled(outline, next_result)

    result: Any = run
    return result
