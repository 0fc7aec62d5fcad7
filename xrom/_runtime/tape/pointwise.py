"""Functions that treat every point of every sample alike, run in one compiled pass over their arrays."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, Function
from .operations import Program
from .recording import Tape

# An *outline* is all that describes a value but for the contents of its arrays. That of an array is (np.ndarray, its
# shape before the last two axes, ()). That of a tuple or a mapping is (its type, its keys, the outlines of its parts).
Outline = Any
Strided = tuple[tuple[int, ...], tuple[int, ...]]
"""An array's shape and strides."""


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


class _Tables(NamedTuple):
    """Where the tables (samples, points) of some arrays lie."""

    shape: tuple[int, ...]  # to which they broadcast
    owners: Array  # (tables,): the number of each one's array
    places: Array  # (tables, 3): the bytes from that array's start, between its rows, and between its columns


@lru_cache(1024)
def _tables(arrays: tuple[Strided, ...]) -> _Tables:
    rows = []
    for number, (shape, strides) in enumerate(arrays):
        steps = np.where(np.array(shape) > 1, strides, 0)
        rows += [(number, np.dot(index, steps[:-2]), *steps[-2:]) for index in np.ndindex(shape[:-2])]
    table = np.array(rows, dtype=np.int64)
    return _Tables(np.broadcast_shapes(*(shape[-2:] for shape, _ in arrays)), table[:, 0], table[:, 1:].copy())


@cache
def fused(function: Function) -> Function:
    """Return a version of a pointwise `function` that makes no temporaries.

    Its arguments and its result are arrays, or tuples and mappings of them. Each array ends in the axes
    (samples, points), either of which may be 1. Any other argument must be hashable, and is a constant of the program.
    """
    from .replay import WIDTH, replay

    def run(*arguments: Any) -> Any:
        arrays = list[Array]()
        program, outline = _recorded(function, _outline(arguments, arrays))
        dtype = np.result_type(*arrays)
        arrays = [array if array.dtype == dtype else array.astype(dtype) for array in arrays]
        (samples, points), owners, places = _tables(tuple([(array.shape, array.strides) for array in arrays]))
        sources = places.copy()
        sources[:, 0] += np.array([array.ctypes.data for array in arrays])[owners]
        results = np.empty((samples, program.results, points), dtype)
        replay(program.code, program.constants, sources, np.zeros((program.registers + 1, WIDTH), dtype), results)
        by_result = results.swapaxes(0, 1)
        taken = 0

        def next_result(shape: tuple[int, ...]) -> Array:
            nonlocal taken
            first = taken
            taken += math.prod(shape)
            return by_result[first:taken].reshape(*shape, samples, points)

        return _filled(outline, next_result)

    result: Any = run
    return result
