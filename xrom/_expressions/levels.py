"""Taking a field's level out of an expression.

A temperature is solved for as its *excess* over a level, such as the inlet's. In `beta * (temperature - 300)` the level
must then meet the 300 before it meets the excess, or single precision would round a small rise away.
"""

import ast
import functools
from collections.abc import Mapping
from typing import NamedTuple

from .expression import parse


class _Parts(NamedTuple):
    """An expression as a sum of two parts. None stands for zero."""

    fixed: ast.expr | None  # It uses no variable.
    varying: ast.expr | None


def _combined(left: ast.expr | None, operator: ast.operator, right: ast.expr | None) -> ast.expr | None:
    """Return the sum or the difference of two parts."""
    is_difference = isinstance(operator, ast.Sub)
    if right is None:
        return left
    if left is None:
        return ast.UnaryOp(ast.USub(), right) if is_difference else right
    if is_difference and ast.dump(left) == ast.dump(right):
        return None
    return ast.BinOp(left, operator, right)


def _whole(parts: _Parts) -> ast.expr:
    return _combined(parts.fixed, ast.Add(), parts.varying) or ast.Constant(0.0)


def _scaled(parts: _Parts, operator: ast.operator, factor: ast.expr) -> _Parts:
    return _Parts(*(part and ast.BinOp(part, operator, factor) for part in parts))


def _split_operation(node: ast.BinOp, levels: Mapping[str, str]) -> _Parts:
    left = _split(node.left, levels)
    right = _split(node.right, levels)
    if isinstance(node.op, ast.Add | ast.Sub):
        return _Parts(_combined(left.fixed, node.op, right.fixed), _combined(left.varying, node.op, right.varying))
    if isinstance(node.op, ast.Mult | ast.Div) and right.varying is None:
        return _scaled(left, node.op, node.right)
    if isinstance(node.op, ast.Mult) and left.varying is None:
        return _scaled(right, node.op, node.left)
    return _Parts(None, ast.BinOp(_whole(left), node.op, _whole(right)))


def _split(node: ast.expr, levels: Mapping[str, str]) -> _Parts:
    if not any(isinstance(part, ast.Name) and part.id in levels for part in ast.walk(node)):
        return _Parts(node, None)
    match node:
        case ast.Name(id=name):
            return _Parts(None if levels[name] == "0" else parse(levels[name]), node)
        case ast.UnaryOp(op=sign, operand=operand):
            return _Parts(*(part and ast.UnaryOp(sign, part) for part in _split(operand, levels)))
        case ast.BinOp():
            return _split_operation(node, levels)
    assert isinstance(node, ast.Call)
    return _Parts(None, ast.Call(node.func, [_whole(_split(argument, levels)) for argument in node.args], []))


def _text(node: ast.expr | None) -> str:
    text = "0" if node is None else ast.unparse(node)
    parse(text)  # What is stored must be within the limits when it is read back.
    return text


@functools.lru_cache(maxsize=1024)
def level_and_rest(text: str, levels: tuple[tuple[str, str], ...]) -> tuple[str, str]:
    """Return an expression as the sum of two: a level that uses no variable, and the rest.

    `levels` pairs each variable with its own level, which may be "0". In the results its name stands for its excess.
    """
    fixed, varying = _split(parse(text), dict(levels))
    return _text(fixed), _text(varying)


def of_excesses(text: str, levels: Mapping[str, str]) -> str:
    """Return the same expression, with each field's name standing for its excess over its own of the `levels`."""
    parts = _split(parse(text), levels)
    return text if parts.varying is None else _text(_whole(parts))
