"""The compiled interpreters of a `Program`: for many points at once, and for one."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..._types import Array
from ..compiling import compiled
from . import operations as op

WIDTH = 256  # points at a time, so that the registers stay in the first cache
_LINE = 64  # bytes in a line of the cache, and points in a round of a vectorised loop


def _pointer(_: Any, address: Any, like: Any) -> Any:
    """Return an address as a pointer to the entries of an array `like` this one."""
    pointer = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(address, like), generate


pointer_to: Any = intrinsic(_pointer)


@compiled
def _value(operation: int, a: float, b: float, c: float) -> float:
    """Return the result of one operation on numbers."""
    if operation == op.MULTIPLY_ADD:
        return a * b + c
    if operation == op.ADD:
        return a + b
    if operation == op.SUBTRACT:
        return a - b
    if operation == op.MULTIPLY:
        return a * b
    if operation == op.DIVIDE:
        return a / b
    if operation == op.NEGATE:
        return -a
    if operation == op.SQRT:
        return np.sqrt(a)
    if operation == op.ABS:
        return abs(a)
    if operation == op.MAXIMUM:
        return np.maximum(a, b)
    if operation == op.MINIMUM:
        return np.minimum(a, b)
    if operation == op.CHOOSE:
        return b if a != 0 else c
    if operation == op.LESS:
        return 1.0 if a < b else 0.0
    if operation == op.LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    if operation == op.EQUAL:
        return 1.0 if a == b else 0.0
    if operation == op.IS_FINITE:
        return 1.0 if math.isfinite(a) else 0.0
    if operation == op.SIGN:
        return np.sign(a)
    return _function_value(operation, a, b)


@compiled
def _function_value(operation: int, a: float, b: float) -> float:
    if operation == op.POWER:
        return np.power(a, b)
    if operation == op.HYPOT:
        return np.hypot(a, b)
    if operation == op.ATAN2:
        return np.arctan2(a, b)
    if operation == op.EXP:
        return np.exp(a)
    if operation == op.LOG:
        return np.log(a)
    if operation == op.LOG10:
        return np.log10(a)
    if operation == op.SIN:
        return np.sin(a)
    if operation == op.COS:
        return np.cos(a)
    if operation == op.TAN:
        return np.tan(a)
    if operation == op.ASIN:
        return np.arcsin(a)
    if operation == op.ACOS:
        return np.arccos(a)
    if operation == op.ATAN:
        return np.arctan(a)
    if operation == op.SINH:
        return np.sinh(a)
    if operation == op.COSH:
        return np.cosh(a)
    return np.tanh(a)


@compiled
def replay_once(code: Array, constants: Array, arguments: Array, results: Array) -> None:
    """Run a program on one vector of `arguments`, and write its `results`."""
    registers = np.empty(len(code))
    for step in range(len(code)):
        operation = code[step, 0]
        target = code[step, 1]
        first = code[step, 2]
        if operation == op.LOAD:
            registers[target] = arguments[first]
        elif operation == op.CONSTANT:
            registers[target] = constants[first]
        elif operation == op.STORE:
            results[target] = registers[first]
        else:
            registers[target] = _value(operation, registers[first], registers[code[step, 3]], registers[code[step, 4]])


@compiled
def _values(operation: int, out: Any, a: Any, b: Any, c: Any, count: int) -> None:
    """Write the results of one operation at `count` points. The common ones have loops that can be vectorised."""
    if operation == op.MULTIPLY_ADD:
        for i in range(count):
            out[i] = a[i] * b[i] + c[i]
    elif operation == op.MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == op.ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == op.SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif operation == op.DIVIDE:
        for i in range(count):
            out[i] = a[i] / b[i]
    elif operation == op.NEGATE:
        for i in range(count):
            out[i] = -a[i]
    elif operation == op.SQRT:
        for i in range(count):
            out[i] = np.sqrt(a[i])
    else:
        for i in range(count):
            out[i] = _value(operation, a[i], b[i], c[i])


@compiled
def _copy(source: Any, stride: int, out: Any, count: int) -> None:
    """Copy `count` entries that lie `stride` entries apart."""
    if stride == 1:
        for i in range(count):
            out[i] = source[i]
    elif stride == 0:
        value = source[0]
        for i in range(count):
            out[i] = value
    else:
        for i in range(count):
            out[i] = source[i * stride]


@compiled
def replay(code: Array, constants: Array, sources: Array, workspace: Array, results: Array) -> None:
    """Run a program at each point of a table, and write its `results` (rows, results, columns).

    `sources` (arguments, 3) has the address of each argument's table, and the bytes between its rows and its columns.
    `workspace` has a row of `WIDTH` for each register, and one more. It is read by pointers, as views cost too much.
    """
    rows, _, columns = results.shape
    size = results.itemsize
    registers = (np.int64(workspace.ctypes.data) + _LINE) // _LINE * _LINE
    pieces = (columns + WIDTH - 1) // WIDTH
    for row in range(rows):
        for piece in range(pieces):
            start = columns * piece // pieces
            count = columns * (piece + 1) // pieces - start
            padded = (count + _LINE - 1) // _LINE * _LINE  # A short end would not be vectorised.
            for step in range(len(code)):
                operation = code[step, 0]
                target = code[step, 1]
                first = code[step, 2]
                out = pointer_to(registers + target * WIDTH * size, results)
                a = pointer_to(registers + first * WIDTH * size, results)
                if operation == op.LOAD:
                    address = sources[first, 0] + row * sources[first, 1] + start * sources[first, 2]
                    _copy(pointer_to(address, results), sources[first, 2] // size, out, count)
                elif operation == op.CONSTANT:
                    for i in range(padded):
                        out[i] = constants[first]
                elif operation == op.STORE:
                    offset = row * results.strides[0] + target * results.strides[1] + start * size
                    _copy(a, 1, pointer_to(np.int64(results.ctypes.data) + offset, results), count)
                else:
                    b = pointer_to(registers + code[step, 3] * WIDTH * size, results)
                    c = pointer_to(registers + code[step, 4] * WIDTH * size, results)
                    _values(operation, out, a, b, c, padded)
