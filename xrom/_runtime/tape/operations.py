"""The operations that a tape can hold, and the form in which the compiled code reads them."""

from typing import NamedTuple

import numpy as np

from ..._types import Array

UFUNCS = (
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.sqrt, np.absolute, np.maximum, np.minimum),
    *(np.less, np.less_equal, np.equal, np.isfinite, np.sign, np.power, np.hypot, np.arctan2, np.exp, np.log),
    *(np.log10, np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh),
)
"""An operation's code is its place here. A comparison gives 1 or 0."""

ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, SQRT, ABS, MAXIMUM, MINIMUM = range(9)
LESS, LESS_EQUAL, EQUAL, IS_FINITE, SIGN, POWER, HYPOT, ATAN2, EXP, LOG = range(9, 19)
LOG10, SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH = range(19, 29)
# The others are a * b + c, b if a else c, and the moves between the registers and the arguments or the results.
MULTIPLY_ADD, CHOOSE, CONSTANT, LOAD, STORE = range(29, 34)


class Program(NamedTuple):
    """Some arithmetic on numbers, with no branches and no loops."""

    # (steps, 5): the operation, the register that it writes, and the three that it reads.
    # In place of the first that it reads, CONSTANT and LOAD have the number of a constant or an argument.
    # In place of the one that it writes, STORE has the number of a result.
    code: Array
    constants: Array
    registers: int
    results: int
