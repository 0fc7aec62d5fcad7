"""The derivative of an expression by one of its names, by the chain rule, in any array namespace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .expression import applied, evaluate, steps_of

# Each function's derivatives by its first operand a and by its second b. Its own value is f.
_PARTIALS: dict[np.ufunc, tuple[str, ...]] = {
    np.add: ("1", "1"),
    np.subtract: ("1", "-1"),
    np.multiply: ("b", "a"),
    np.divide: ("1 / b", "-f / b"),
    np.power: ("b * a^(b - 1)", "f * log(a)"),
    np.negative: ("-1",),
    np.positive: ("1",),
    np.sin: ("cos(a)",),
    np.cos: ("-sin(a)",),
    np.tan: ("1 + f^2",),
    np.arcsin: ("1 / sqrt(1 - a^2)",),
    np.arccos: ("-1 / sqrt(1 - a^2)",),
    np.arctan: ("1 / (1 + a^2)",),
    np.sinh: ("cosh(a)",),
    np.cosh: ("sinh(a)",),
    np.tanh: ("1 - f^2",),
    np.exp: ("f",),
    np.log: ("1 / a",),
    np.log10: ("1 / (a * log(10))",),
    np.sqrt: ("0.5 / f",),
    np.absolute: ("sign(a)",),
    np.sign: ("0",),
    np.minimum: ("(1 + sign(b - a)) / 2", "(1 + sign(a - b)) / 2"),
    np.maximum: ("(1 + sign(a - b)) / 2", "(1 + sign(b - a)) / 2"),
    np.arctan2: ("b / (a^2 + b^2)", "-a / (a^2 + b^2)"),
}


class _Varying(NamedTuple):
    value: Any
    slope: Any  # None if the value does not depend on the name


def _applied(function: np.ufunc, operands: list[_Varying]) -> _Varying:
    """Return a function of one or two operands, with its slope."""
    names = dict(zip("ab", (operand.value for operand in operands), strict=False))
    names["f"] = applied(function, list(names.values()))
    total = None
    for partial, operand in zip(_PARTIALS[function], operands, strict=True):
        if operand.slope is not None:
            share = applied(np.multiply, [evaluate(partial, names), operand.slope])
            total = share if total is None else applied(np.add, [total, share])
    return _Varying(names["f"], total)


def slope(text: str, values: Mapping[str, Any], name: str) -> Any:
    """Return the derivative of an expression by one `name`, whose value must be an array. It may be a number."""
    stack = list[_Varying]()
    with np.errstate(all="ignore"):
        for step in steps_of(text):
            if step.function is None:
                value = evaluate(step.name, values) if step.name else step.number
                stack.append(_Varying(value, np.float64(1) if step.name == name else None))
                continue
            first, *others = stack[-step.operands :]
            result = _applied(step.function, [first, *others[:1]])
            for further in others[1:]:
                result = _applied(step.function, [result, further])
            stack[-step.operands :] = [result]
    return 0.0 if stack[0].slope is None else stack[0].slope
