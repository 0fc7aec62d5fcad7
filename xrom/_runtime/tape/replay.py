"""The compiled interpreter of a `Program`, for long ones that run on one set of numbers at a time."""

import math

import numpy as np

from ..._types import Array
from ..compiling import compiled
from . import operations as op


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
