"""Data that do not split, kept as expressions of the place and the parameters, and evaluated for each sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._errors import XromError, brief, is_number, unknown
from .._mesh.cells import AXES
from .._types import AnyArray, Array
from .affine import PLAIN_NUMBER, call, components_of, split
from .expression import CONSTANTS, FUNCTIONS, NoSplitError, TermError, evaluate, names_in, parse
from .parameters import Parameters

SHEAR_RATE = "shear_rate"
_SPELLINGS: dict[np.ufunc, str] = {
    **{function: name + ("({})" if function.nin == 1 else "({}, {})") for name, function in FUNCTIONS.items()},
    np.add: "({} + {})",
    np.subtract: "({} - {})",
    np.multiply: "({} * {})",
    np.divide: "({} / {})",
    np.negative: "(-{})",
    np.positive: "{}",
    np.square: "pow({}, 2)",
    np.hypot: "sqrt(pow({}, 2) + pow({}, 2))",
}
_UNSPELLABLE = (
    "cannot be written as an expression, which this case needs. Apply only arithmetic and NumPy's elementary "
    "functions to the coordinates and the parameters."
)


@dataclass(frozen=True, eq=False)
class Formula:
    """Expressions of the place and the parameters, and where on the mesh they hold."""

    where: Array  # cells, sides or nodes
    texts: tuple[str, ...]  # one for each component


class _Symbol(NDArrayOperatorsMixin):
    """A stand-in for a coordinate or a parameter, which writes down what a user's function does with it."""

    def __init__(self, text: str) -> None:
        self.text = text
        parse(text)  # A loop could double its length at every turn.

    def __float__(self) -> float:
        raise TermError(PLAIN_NUMBER)

    def __bool__(self) -> bool:
        raise TermError(PLAIN_NUMBER)

    def __array_function__(self, function: Any, *_: Any, **__: Any) -> Any:
        if function in (np.zeros_like, np.ones_like):
            return float(function is np.ones_like)
        raise TermError(_UNSPELLABLE)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        if method != "__call__" or ufunc not in _SPELLINGS:
            raise TermError(_UNSPELLABLE)
        return _Symbol(_SPELLINGS[ufunc].format(*map(_spelt, inputs)))


def _spelt(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.text
    if is_number(value):
        return f"({float(value)!r})"
    raise TermError(_UNSPELLABLE)


def _symbols(parameters: Parameters, dimension: int, variables: Sequence[str]) -> dict[str, Any]:
    names = [*AXES[:dimension], *parameters.names, *variables]
    return {name: _Symbol(name) for name in names} | parameters.constants


def traced(function: Callable[..., Any], parameters: Parameters, dimension: int, variables: Sequence[str]) -> Any:
    """Call a user's function on symbols, and return its result with an expression in place of each symbol."""

    def written(result: Any) -> Any:
        if isinstance(result, list | tuple):
            return [written(part) for part in result]
        return result.text if isinstance(result, _Symbol) else result

    return written(call(function, _symbols(parameters, dimension, variables)))


def as_texts(
    value: Any, parameters: Parameters, dimension: int, components: int = 1, *, variables: Sequence[str] = ()
) -> tuple[str, ...]:
    """Return user data as checked expressions, one for each component. They may use further `variables`."""
    names = _symbols(parameters, dimension, variables)
    texts = []
    for given in components_of(value, names, components):
        item = call(given, names) if callable(given) else given
        if not (isinstance(item, str | _Symbol) or is_number(item)):
            raise XromError(f"Expected a finite number, an expression or a function, not {brief(item)}.")
        texts.append(item if isinstance(item, str) else _spelt(item))
        for name in sorted(names_in(texts[-1]) - names.keys() - CONSTANTS.keys()):
            raise unknown("name", name, [*names, *CONSTANTS])
    return tuple(texts)


def over(texts: tuple[str, ...], divisor: str) -> tuple[str, ...]:
    """Return the expressions `texts`, each divided by the expression `divisor`."""
    quotients = texts if divisor == "1" else tuple(f"({text})/({divisor})" for text in texts)
    for text in quotients:
        parse(text)  # What is stored must be within the limits when it is read back.
    return quotients


def uses(text: str, parameters: Parameters, *variables: str) -> bool:
    """Return whether an expression uses any of these `variables`. A parameter or a constant of that name hides one."""
    return bool(names_in(text) & (set(variables) - set(parameters.names) - parameters.constants.keys()))


def bindings(parameters: Parameters, columns: AnyArray, places: AnyArray, /, **others: AnyArray) -> dict[str, AnyArray]:
    """Return what the names in a formula stand for.

    `columns` (m, B, 1) are the parameters, `places` (dimension, B or 1, points) the coordinates, and `others` any
    further variables.
    """
    names = {axis: places[number, ...] for number, axis in enumerate(AXES[: places.shape[0]])} | others
    return names | parameters.constants | {name: columns[i, ...] for i, name in enumerate(parameters.names)}


def formula_values(
    texts: tuple[str, ...], parameters: Parameters, values: Array, places: Array, /, **others: Array
) -> Array:
    """Return expressions at the parameters `values` (B, m) and the `places`: (B, components, points).

    The places are (dimension, B or 1, points). All the arrays are on the host.
    """
    names: Mapping[str, Any] = bindings(parameters, values.T[..., None], places, **others)
    result = np.empty_like(
        values, np.result_type(values, float), "C", shape=(len(values), len(texts), places.shape[-1])
    )
    for component, text in enumerate(texts):
        result[:, component] = evaluate(text, names)
    return result


def nodal_formula_values(
    formulas: tuple[Formula, ...], parameters: Parameters, values: Array, nodes: Array, rows: Array | None = None
) -> Array:
    """Return the values of formulas on nodes, end to end: by formula, and within each by component.

    `nodes` (nodes, dimension) are the mesh's. The result is (B, all those values), or (B, rows) for sorted `rows`.
    """
    parts = [np.zeros((len(values), 0))]
    start = 0
    for formula in formulas:
        for text in formula.texts:
            end = start + len(formula.where)
            wanted = formula.where
            if rows is not None:
                own_rows = rows[(rows >= start) & (rows < end)]
                wanted = wanted[own_rows - start]
            parts.append(formula_values((text,), parameters, values, nodes[wanted].T[:, None])[:, 0])
            start = end
    return np.hstack(parts)


def data_values(value: Any, points: Array, parameters: Parameters, values: Array, components: int = 1) -> Array:
    """Return user data, split or not, at `points` (n, dimension) and `values` (B, m): (B, components, n)."""
    try:
        shapes = split(value, points, parameters, components)
    except NoSplitError:
        texts = as_texts(value, parameters, points.shape[1], components)
        return formula_values(texts, parameters, values, points.T[:, None])
    table = np.reshape(list(shapes.values()), (-1, components, len(points)))
    return np.tensordot(parameters.evaluate(list(shapes), values), table, 1)
