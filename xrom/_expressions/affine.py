"""The affine split: data as a sum of (function of the parameters) * (function of x, y).

An expression or a callable is run once, with arrays for x and y and symbols for the parameters.
What comes out is tabulated in space and is text in the parameters, so it can be stored without code.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._errors import XromError, brief, is_number, unknown
from .._mesh.cells import AXES, describe_point
from .._types import Array
from .expression import FUNCTIONS, NoSplitError, TermError, evaluate
from .parameters import Parameters

MAX_TERMS = 256
_MAX_POWER = 16
_NAMES = {function: name for name, function in FUNCTIONS.items()}
_NO_SPLIT = "does not split into a sum of (function of the parameters) * (function of x, y)."
PLAIN_NUMBER = (
    "uses a parameter as a plain number. Apply only arithmetic and NumPy's elementary functions "
    "(np.exp, not math.exp) to parameters, and do not branch on them."
)


class Affine(NDArrayOperatorsMixin):
    """A sum of terms, on which NumPy's arithmetic works.

    `terms` maps each product of expressions of the parameters to its shape: a number, or an array over the points.
    """

    def __init__(self, terms: Iterable[tuple[tuple[str, ...], Any]]) -> None:
        self.terms: dict[tuple[str, ...], Any] = {}
        for factors, shape in terms:
            self.terms[factors] = self.terms.get(factors, 0.0) + shape
            if len(self.terms) > MAX_TERMS:
                raise NoSplitError(f"expands beyond the limit of {MAX_TERMS} terms.")

    @staticmethod
    def of(value: Any) -> "Affine":
        """Return a number or an array as a sum of one term. A sum is returned as it is."""
        return value if isinstance(value, Affine) else Affine([((), np.asarray(value, dtype=float))])

    @staticmethod
    def symbol(text: str) -> "Affine":
        """Return the sum whose one term is the expression `text` of the parameters."""
        return Affine([((text,), 1.0)])

    @property
    def uniform(self) -> bool:
        """Whether this is a function of the parameters alone."""
        return all(np.ndim(shape) == 0 for shape in self.terms.values())

    def text(self) -> str:
        """Return a uniform sum as an expression of the parameters."""
        return " + ".join(
            "*".join(factors if shape == 1 and factors else (f"({float(shape)!r})", *factors))
            for factors, shape in self.terms.items()
        )

    def __float__(self) -> float:
        raise TermError(PLAIN_NUMBER)

    def __bool__(self) -> bool:
        return bool(float(self))

    def __array_function__(self, *_: Any, **__: Any) -> Any:
        raise NoSplitError(_NO_SPLIT)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "Affine":
        if method != "__call__":
            raise NoSplitError(_NO_SPLIT)
        a = Affine.of(inputs[0])
        b = Affine.of(inputs[-1])
        if ufunc is np.positive:
            return a
        if ufunc is np.negative:
            return a * -1.0
        if ufunc is np.add:
            return Affine([*a.terms.items(), *b.terms.items()])
        if ufunc is np.subtract:
            return a + -b
        if ufunc in (np.multiply, np.square):
            return Affine((tuple(sorted(f + g)), s * t) for f, s in a.terms.items() for g, t in b.terms.items())
        if ufunc is np.divide:
            return a * b.reciprocal()
        if a.uniform and b.uniform and ufunc in _NAMES:
            return Affine.symbol(f"{_NAMES[ufunc]}({', '.join(Affine.of(x).text() for x in inputs)})")
        if ufunc is np.power and is_number(inputs[1]) and inputs[1] in range(-_MAX_POWER, _MAX_POWER + 1):
            result = Affine.of(1.0)
            base = a if inputs[1] >= 0 else a.reciprocal()
            for _ in range(abs(int(inputs[1]))):
                result = result * base
            return result
        rest = Affine(term for term in a.terms.items() if term[0])
        if ufunc is np.exp and rest.uniform:
            return np.exp(rest) * np.exp(a.terms[()])
        raise NoSplitError(_NO_SPLIT)

    def reciprocal(self) -> "Affine":
        """Return one over the sum, or raise a `NoSplitError` if that is no such sum."""
        if len(self.terms) == 1:
            ((factors, shape),) = self.terms.items()
            return Affine([((f"(1/({'*'.join(factors)}))",) if factors else (), np.divide(1.0, shape))])
        if self.uniform:
            return Affine.symbol(f"(1/({self.text()}))")
        raise NoSplitError(_NO_SPLIT)


def _names(points: Array, parameters: Parameters) -> dict[str, Any]:
    """Return what the names in an expression stand for: the `points`' coordinates, the constants and the symbols."""
    names: dict[str, Any] = dict(zip(AXES, points.T.copy(), strict=False))
    return names | parameters.constants | {name: Affine.symbol(name) for name in parameters.names}


def uniform_text(value: Any, parameters: Parameters, what: str) -> str:
    """Return user data as an expression of the parameters, or refuse them if they vary from place to place."""
    found = _scalar(value, _names(np.ones((1, 2)), parameters))
    if not found.uniform:
        raise XromError(f"{what} that varies with x or y is not supported. Use only parameters and constants.")
    return "1" if found.terms == {(): 1} else found.text()


def components_of(value: Any, names: dict[str, Any], count: int) -> list[Any]:
    """Return the `count` components of a user's vector, which is a sequence or a function that gives one."""
    if count == 1:
        return [value]
    if callable(value):
        value = call(value, names)
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != count:
        raise XromError(f'Give {count} components, such as ["1 - x^4", "0"], not {brief(value)}.')
    return list(value)


def split(value: Any, points: Array, parameters: Parameters, components: int = 1) -> dict[str, Array]:
    """Split user data at `points` (n, dimension) into {coefficient: shape (components, n)}, without zero terms."""
    names = _names(points, parameters)
    shapes: dict[str, Array] = {}
    for component, item in enumerate(components_of(value, names, components)):
        for factors, shape in _scalar(item, names).terms.items():
            if np.shape(shape) not in ((), (len(points),)):
                raise XromError(f"Expected one value for each of {len(points)} points: {np.shape(shape)}.")
            if not np.isfinite(shape).all():
                where = describe_point(points[np.argmin(np.isfinite(shape))])
                raise XromError(f"{brief(item)} is not finite at {where}.")
            if np.any(shape):
                term = shapes.setdefault("*".join(factors) or "1", np.zeros((components, len(points))))
                term[component] = shape
    return shapes


def _scalar(item: Any, names: dict[str, Any]) -> Affine:
    """Return one number, expression or function as a sum of terms."""
    if isinstance(item, str):
        return Affine.of(evaluate(item, names))
    if callable(item):
        item = call(item, names)
    if is_number(item) or isinstance(item, Affine | np.ndarray):
        return Affine.of(item)
    raise XromError(f"Expected a finite number, an expression or a function, not {brief(item)}.")


def call(function: Callable[..., Any], names: dict[str, Any]) -> Any:
    """Call a user's function with the coordinates and parameters that its signature names."""
    arguments: dict[str, Any] = {}
    for name, slot in inspect.signature(function).parameters.items():
        if slot.kind is slot.VAR_KEYWORD:
            arguments |= names
        elif name in names:
            arguments[name] = names[name]
        elif slot.default is slot.empty:
            raise unknown("function argument", name, names)
    try:
        with np.errstate(all="ignore"):
            return function(**arguments)
    except TermError as error:
        raise type(error)(f"The function {getattr(function, '__name__', function)} {error}") from None
