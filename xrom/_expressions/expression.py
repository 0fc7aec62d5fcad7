"""Arithmetic expressions. Python's parser reads them; they are checked and interpreted, never executed."""

import ast
import functools
import graphlib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import XromError, brief, is_number, unknown

MAX_LENGTH = 4000
MAX_OPERATIONS = 400
MAX_NESTING = 32

CONSTANTS = {"pi": np.pi, "e": np.e}
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
} | {
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.absolute,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "pow": np.power,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


_LARGE = 1000  # numbers in an array
_OF_MANY = ("min", "max")  # They take any number of arguments.
_NOT_ANALYTIC = (np.absolute, np.sign, np.arctan2)
_STANDARD_NAMES = {function: name for name, function in FUNCTIONS.items() if name not in _OF_MANY}


class TermError(XromError):
    """An operation refused its operands. The message continues a sentence that names the term."""


class NoSplitError(TermError):
    """The data are sound, but no short sum of (function of the parameters) * (function of the place)."""


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """Return the syntax tree of an expression, or refuse one that is not plain arithmetic within the limits."""
    if len(text) > MAX_LENGTH:
        raise XromError(f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    too_deep = XromError(f"The expression {brief(text)} is nested beyond the limit of {MAX_NESTING} levels.")
    try:
        if "#" in source:
            raise ValueError("'#' has no meaning here")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise too_deep from None
        raise XromError(
            f"Cannot read the expression {brief(text)}: {getattr(error, 'msg', error)}. "
            "Write products with *, as in 4*y*(1 - y)."
        ) from None
    operations = 0
    pending = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        operands = _operation(node, source)[1]
        operations += max(1, len(operands) - 1) if operands else 0
        if depth > MAX_NESTING:
            raise too_deep
        if operations > MAX_OPERATIONS:
            raise XromError(f"The expression {brief(text)} is over the limit of {MAX_OPERATIONS} operations.")
        # A chain such as a + b + c leans left in the tree, but is not nested for its reader.
        chained = node.left if isinstance(node, ast.BinOp) else None
        pending += [(operand, depth + (operand is not chained)) for operand in operands]
    return tree


@functools.lru_cache(maxsize=4096)
def names_in(text: str) -> set[str]:
    """Return the names of the values that an expression uses. Those of its functions are left out."""
    nodes = list(ast.walk(parse(text)))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    return {node.id for node in nodes if isinstance(node, ast.Name) and node not in functions}


def substituted(text: str, numbers: Mapping[str, float]) -> str:
    """Return the expression `text`, with these `numbers` in place of their names."""

    class Substitution(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parse(repr(float(numbers[node.id]))) if node.id in numbers else node

    if not names_in(text) & numbers.keys():
        return text
    return ast.unparse(Substitution().visit(parse.__wrapped__(text)))  # The cached tree must stay as it is.


def dependency_order(uses: Mapping[str, set[str]], what: str) -> list[str]:
    """Return the names in `uses`, each after those that it uses. `what` names them if they form a circle."""
    try:
        return [name for name in graphlib.TopologicalSorter(uses).static_order() if name in uses]
    except graphlib.CycleError as error:
        raise XromError(f"These {what} are defined in a circle: {', '.join(error.args[1])}.") from None


def _operation(node: ast.expr, source: str = "") -> tuple[np.ufunc | None, list[ast.expr]]:
    """Return the function that a syntax `node` applies, and its operands. A name or a number has neither."""
    match node:
        case ast.Name():
            return None, []
        case ast.Constant(value=value) if is_number(value):
            return None, []
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise unknown("function", name, FUNCTIONS)
            if name in _OF_MANY and len(arguments) < 2:
                raise XromError(f"{name}() takes 2 or more arguments, not {len(arguments)}.")
            if name not in _OF_MANY and len(arguments) != FUNCTIONS[name].nin:
                raise XromError(f"{name}() takes {FUNCTIONS[name].nin} argument(s), not {len(arguments)}.")
            return FUNCTIONS[name], arguments
    raise XromError(
        f"{brief(ast.get_source_segment(source, node))} is not allowed in an expression. Use finite numbers "
        "with a decimal point, names, + - * / ^ and the usual functions."
    )


class _Step(NamedTuple):
    """One step of an expression, in the order in which a stack works it out."""

    node: ast.expr
    function: np.ufunc | None = None  # which takes the last few values. With none, the step is a name or a number.
    operands: int = 0
    name: str = ""
    number: float = 0.0


@functools.lru_cache(maxsize=4096)
def steps_of(text: str) -> list[_Step]:
    """Return the steps of an expression."""
    backwards = []
    pending = [parse(text)]
    while pending:
        node = pending.pop()
        function, operands = _operation(node)
        if isinstance(node, ast.Name):
            backwards.append(_Step(node, name=node.id))
        elif isinstance(node, ast.Constant):
            backwards.append(_Step(node, number=np.float64(node.value)))  # type: ignore[arg-type]
        else:
            backwards.append(_Step(node, function, len(operands)))
        pending += operands
    return backwards[::-1]


def evaluate(text: str, values: Mapping[str, Any]) -> Any:
    """Return the value of an expression. Its names may stand for arrays of any one namespace, or for `Affine` sums."""
    stack = list[Any]()
    with np.errstate(all="ignore"):
        for step in steps_of(text):
            if step.function is not None:
                stack[-step.operands :] = [_result_of(step, stack[-step.operands :])]
            elif not step.name:
                stack.append(step.number)
            elif step.name in values or step.name in CONSTANTS:
                stack.append(values[step.name] if step.name in values else CONSTANTS[step.name])
            else:
                raise unknown("name", step.name, [*values, *CONSTANTS])
    return stack[0]


def _result_of(step: _Step, arguments: list[Any]) -> Any:
    """Return the value of one operation of a checked expression."""
    try:
        result = applied(step.function, arguments[:2])
        for further in arguments[2:]:
            result = applied(step.function, [result, further])
    except TermError as error:
        raise type(error)(f"The term {brief(ast.unparse(step.node), 100)} {error}") from None
    if isinstance(result, float) and not math.isfinite(result):
        raise XromError(f"The term {brief(ast.unparse(step.node))} is too large or undefined: it gives {result}.")
    return result


def applied(function: Any, arguments: list[Any]) -> Any:
    """Apply a function, continuing the non-analytic ones so that a complex step differentiates them."""
    arrays = [a for a in arguments if not isinstance(a, np.generic) and hasattr(a, "device")]
    if not arrays:
        return function(*arguments)
    if not isinstance(arrays[0], np.ndarray):
        return _on_device(function, arguments, arrays[0])
    # NumPy's own scalars would turn single precision into double.
    arguments = [float(a) if isinstance(a, np.floating) else a for a in arguments]
    if function in _NOT_ANALYTIC and any(array.dtype.kind == "c" for array in arrays):
        a = np.asarray(arguments[0])
        b = np.asarray(arguments[-1])
        if function is np.absolute:
            return a * np.sign(a.real)
        if function is np.sign:
            return np.sign(a.real) + 0j
        slope = (b.real * a.imag - a.real * b.imag) / (a.real**2 + b.real**2)
        return np.arctan2(a.real, b.real) + 1j * slope
    if function is np.power and isinstance(arguments[1], float) and arguments[1] == 2:
        return np.square(arguments[0])
    if function is np.power and _is_large_and_positive_in_float32(arguments[0]):
        return np.exp(arguments[1] * np.log(arguments[0]))  # NumPy has vector code for these, but seldom for a power.
    return function(*arguments)


def _is_large_and_positive_in_float32(base: Any) -> bool:
    return isinstance(base, np.ndarray) and base.dtype == np.float32 and base.size > _LARGE and bool(base.min() > 0)


def _on_device(function: np.ufunc, arguments: list[Any], like: Any) -> Any:
    """Apply the array API's version of a NumPy function, in the namespace and on the device of the array `like`."""
    from array_api_compat import array_namespace, device

    xp = array_namespace(like)
    place = device(like)
    arrays = [xp.asarray(float(a), dtype=like.dtype, device=place) if isinstance(a, float) else a for a in arguments]
    return getattr(xp, _STANDARD_NAMES.get(function, function.__name__))(*arrays)
