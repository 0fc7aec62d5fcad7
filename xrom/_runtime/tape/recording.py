"""Recording what a function does to each number of its arrays, by calling it on arrays of symbols.

The function may rearrange its arrays in any way that NumPy offers. It may not branch on their values.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._types import Array
from .operations import ADD, CHOOSE, CONSTANT, LOAD, MULTIPLY, MULTIPLY_ADD, STORE, UFUNCS, Program

Step = tuple[int, tuple[int, ...]]
"""An operation, and the earlier steps whose values it takes. CONSTANT and LOAD have a plain number instead."""

# How the other ufuncs are written with those of the tape.
_REWRITTEN: dict[np.ufunc, Callable[..., Any]] = {
    np.positive: lambda a: a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: _apply(np.divide, 1.0, a),
    np.greater: lambda a, b: _apply(np.less, b, a),
    np.greater_equal: lambda a, b: _apply(np.less_equal, b, a),
    np.invert: lambda a: _apply(np.equal, a, 0.0),
    np.bitwise_and: lambda a, b: a * b,
    np.logical_and: lambda a, b: a * b,
    np.logical_or: lambda a, b: _apply(np.maximum, a, b),
    np.bitwise_or: lambda a, b: _apply(np.maximum, a, b),
}


class Symbol:
    """The value of one step of a tape."""

    def __init__(self, tape: "Tape", number: int) -> None:
        self.tape = tape
        self.number = number

    def __bool__(self) -> bool:
        raise TypeError("A function that is recorded cannot branch on its arguments.")

    # NumPy's matrix products and `einsum` use these four.
    def __add__(self, other: Any) -> Any:
        return _apply(np.add, self, other)

    def __mul__(self, other: Any) -> Any:
        return _apply(np.multiply, self, other)

    __radd__ = __add__
    __rmul__ = __mul__


def _is(operand: Any, number: float) -> bool:
    return not isinstance(operand, Symbol) and operand == number


def _apply(ufunc: np.ufunc, *operands: Any) -> Any:
    """Return a `ufunc` of some symbols and numbers. A step is recorded only if there is something to do."""
    symbols = [operand for operand in operands if isinstance(operand, Symbol)]
    if not symbols:
        return ufunc(*operands)
    if ufunc in _REWRITTEN:
        return _REWRITTEN[ufunc](*operands)
    first = operands[0]
    last = operands[-1]
    if ufunc is np.power and _is(last, 2):
        return first * first
    if ufunc is np.multiply and (_is(first, 0) or _is(last, 0)):
        return 0.0
    for operation, neutral in ((np.add, 0), (np.multiply, 1)):
        if ufunc is operation and (_is(first, neutral) or _is(last, neutral)):
            return symbols[0]
    return symbols[0].tape.step(UFUNCS.index(ufunc), *operands)


def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    if not isinstance(condition, Symbol):
        return if_true if condition else if_false
    return condition.tape.step(CHOOSE, condition, if_true, if_false)


def _plain(value: Any) -> Any:
    """Return a `value` with any `Symbols` in it as ordinary arrays of objects."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _symbolic(value: Any) -> Any:
    """Return a `value` with any arrays of objects in it as `Symbols`."""
    if isinstance(value, list | tuple):
        return type(value)(map(_symbolic, value))
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


class Symbols(np.ndarray):
    """An array of symbols and numbers, on which NumPy's functions record their arithmetic."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        operands = _plain(operands)
        options = {name: _plain(value) for name, value in options.items() if value is not None}
        if ufunc is np.vecdot:
            return (_symbolic(operands[0]) * _symbolic(operands[1])).sum(**{"axis": -1} | options)
        if ufunc is np.matmul:
            return _symbolic(np.matmul(*operands))
        options.pop("dtype", None)
        on_each = np.frompyfunc(lambda *entries: _apply(ufunc, *entries), ufunc.nin, 1, identity=ufunc.identity)
        return _symbolic(getattr(on_each, method)(*operands, **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            function = np.frompyfunc(_choose, 3, 1)
        return _symbolic(function(*_plain(arguments), **options))


class Tape:
    """The steps of some arithmetic, in order. No step is recorded twice."""

    def __init__(self) -> None:
        self._numbers = dict[Step, int]()
        self._constants = list[float]()
        self._arguments = 0

    def _recorded(self, step: Step) -> Symbol:
        return Symbol(self, self._numbers.setdefault(step, len(self._numbers)))

    def arguments(self, shape: tuple[int, ...]) -> Symbols:
        """Return an array of the program's next arguments."""
        first = self._arguments
        self._arguments += int(np.prod(shape))
        symbols = [self._recorded((LOAD, (number,))) for number in range(first, self._arguments)]
        return np.array(symbols, dtype=object).reshape(shape).view(Symbols)

    def _number_of(self, operand: Any) -> int:
        """Return the step whose value is this symbol or this number."""
        if isinstance(operand, Symbol):
            return operand.number
        if float(operand) not in self._constants:
            self._constants.append(float(operand))
            return self._recorded((CONSTANT, (len(self._constants) - 1,))).number
        return self._recorded((CONSTANT, (self._constants.index(float(operand)),))).number

    def step(self, operation: int, *operands: Any) -> Symbol:
        """Record an operation on some symbols and numbers, and return its value."""
        return self._recorded((operation, tuple(map(self._number_of, operands))))

    def program(self, results: Sequence[Array]) -> Program:
        """Return the program that finds the entries of some arrays of `results`, in order."""
        wanted = [self._number_of(entry) for result in results for entry in np.ravel(result)]
        steps = _needed(dict(enumerate(self._numbers)), wanted)
        steps = _needed(_with_fused_products(steps, wanted), wanted)
        code, registers = _with_registers(steps, wanted)
        return Program(code, np.array(self._constants, dtype=float), registers, len(wanted))


def _read_by(step: Step) -> tuple[int, ...]:
    """Return the earlier steps whose values a `step` takes."""
    operation, operands = step
    return () if operation in (CONSTANT, LOAD) else operands


def _needed(steps: dict[int, Step], wanted: list[int]) -> dict[int, Step]:
    """Return those `steps` on which the `wanted` ones depend."""
    needed = set(wanted)
    for number in reversed(steps):
        if number in needed:
            needed.update(_read_by(steps[number]))
    return {number: step for number, step in steps.items() if number in needed}


def _with_fused_products(steps: dict[int, Step], wanted: list[int]) -> dict[int, Step]:
    """Return the `steps`, with each product that only one sum takes made a part of that sum."""
    uses = Counter(operand for step in steps.values() for operand in _read_by(step)) + Counter(wanted)
    fused = steps.copy()
    for number, (operation, operands) in steps.items():
        for product, other in (operands, operands[::-1]) if operation == ADD else ():
            if steps[product][0] == MULTIPLY and uses[product] == 1:
                fused[number] = (MULTIPLY_ADD, (*steps[product][1], other))
    return fused


def _with_registers(steps: dict[int, Step], wanted: list[int]) -> tuple[Array, int]:
    """Return the code of some `steps`, and the number of its registers. Each is used again once its value is dead."""
    last_use = {operand: number for number, step in steps.items() for operand in _read_by(step)}
    results_of = dict[int, list[int]]()
    for result, number in enumerate(wanted):
        results_of.setdefault(number, []).append(result)
    register_of = dict[int, int]()
    free = list[int]()
    code = list[list[int]]()

    def write(number: int) -> None:
        operation, operands = steps[number]
        read = [register_of[operand] for operand in _read_by(steps[number])] or list(operands)
        register_of[number] = free.pop() if free else len(set(register_of.values()))
        code.append([operation, register_of[number], *(read * 3)[:3]])
        code.extend([STORE, result, *[register_of[number]] * 3] for result in results_of.get(number, ()))

    for number, step in steps.items():
        if not _read_by(step) and number not in results_of:
            continue  # An argument or a constant is fetched when it is first needed.
        for operand in _read_by(step):
            if operand not in register_of:
                write(operand)
        write(number)
        dead = {one for one in (*_read_by(step), number) if last_use.get(one, number) == number}
        free.extend(register_of[one] for one in dead)
    return np.array(code, dtype=np.int64).reshape(-1, 5), len(set(register_of.values()))
