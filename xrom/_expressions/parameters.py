"""The parameter box, and the one place where users' parameter values are checked."""

import keyword
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import XromError, at_key, brief, is_number, listing, unknown
from .._numerics.tangent import End
from .._types import Array
from .expression import FUNCTIONS, dependency_order, evaluate, names_in

MAX_PARAMETERS = 256
RESULT_COLUMNS = ("status", "error_estimate", "solver")
_DIFFERENCE = 1e-5  # of a range, or of a positive value
_ROUNDING = 1e-12  # exp(log(0.01)) may fall just outside [0.01, 1].


@dataclass(frozen=True, eq=False)
class Parameters:
    """A case's m parameters with their ranges, and its named constants."""

    names: tuple[str, ...]
    bounds: Array  # (m, 2)
    constants: dict[str, float]

    @staticmethod
    def define(table: Mapping[str, Any]) -> "Parameters":
        """Read the table {name: [low, high]}, in which a single value names a constant.

        A value may be an expression of the constants.
        """
        if len(table) > MAX_PARAMETERS:
            raise XromError(f"There are {len(table)} parameters; the limit is {MAX_PARAMETERS}.")
        seen = set()
        for name in table:
            _check_name(name)
            if name.casefold() in seen:
                raise XromError(f"Two parameters are called {name!r} but for letter case. Rename one.")
            seen.add(name.casefold())
        constants = _constants(table)
        ranges = {}
        for name, value in table.items():
            if name in constants:
                continue
            pair = isinstance(value, Sequence | np.ndarray) and len(value) == 2
            ends = [_value(name, end, constants, table) for end in value] if pair else []
            if not (pair and all(map(is_number, ends)) and ends[0] < ends[1]):
                raise XromError(
                    f"The parameter {name} needs a range [low, high] with low < high, or one number "
                    f"for a constant, not {brief(value)}."
                )
            ranges[name] = ends
        bounds = np.array(list(ranges.values()), dtype=float).reshape(-1, 2)
        return Parameters(tuple(ranges), bounds, constants)

    @property
    def center(self) -> Array:
        """The middle of the box: (m,)."""
        return self.bounds.mean(axis=1)

    @cached_property
    def _axes(self) -> tuple[Array, Array, Array]:
        """Which ranges are positive, and each one's start and length: in the logarithm if it is positive."""
        positive = self.bounds[:, 0] > 0
        low, high = _logarithm_where(positive, self.bounds.T)
        return positive, low, high - low

    @cached_property
    def _limits(self) -> Array:
        """The bounds, widened by rounding: (2, m)."""
        return self.bounds.T + _ROUNDING * abs(self.bounds.T) * [[-1], [1]]

    def spread(self, values: Array) -> Array:
        """Return `values` (..., m) mapped to the unit box, logarithmically where a range is positive."""
        positive, low, length = self._axes
        return (_logarithm_where(positive, values) - low) / length

    def distances(self, values: Array, others: Array, stretch: Array | float = 1.0) -> Array:
        """Return the distance from each of `values` to each of `others`: (values, others).

        They are measured as `spread` over the unit box, whose axes are multiplied by the `stretch`.
        """
        here = self.spread(values) * stretch
        there = self.spread(others) * stretch
        squares = np.vecdot(here, here)[:, None] - 2 * here @ there.T + np.vecdot(there, there)
        return np.sqrt(squares.clip(0))

    def farthest(self, candidates: Array, taken: Array, count: int, weights: Array | float = 1.0) -> list[int]:
        """Return the rows of up to `count` `candidates`, each the farthest from those `taken` and those before it.

        The distances are multiplied by the candidates' `weights`. With none taken, the weights alone choose the first.
        """
        gaps = self.distances(candidates, taken).min(axis=1) if len(taken) else np.full(len(candidates), 1e6)
        chosen = list[int]()
        for _ in range(min(count, len(candidates))):
            merits = weights * gaps
            merits[chosen] = -1
            chosen.append(int(merits.argmax()))
            gaps = np.minimum(gaps, self.distances(candidates, candidates[chosen[-1:]])[:, 0])
        return chosen

    def cluster_centers(self, values: Array, most: int, stretch: Array | float = 1.0) -> Array:
        """Return the centres of up to the `most` clusters of at least two `values`, by Ward's method."""
        from scipy.cluster.hierarchy import fclusterdata

        spread = self.spread(values)
        cluster = fclusterdata(spread * stretch, most, criterion="maxclust", method="ward")
        centers = np.array([spread[cluster == label].mean(axis=0) for label in np.unique(cluster)])
        return self.from_unit(centers, logarithmic=True)

    def from_unit(self, unit: Array, logarithmic: bool | Array = False) -> Array:
        """Return points of the unit box as parameter values. Only positive ranges can be `logarithmic`."""
        low, high = self.bounds.T
        with np.errstate(all="ignore"):
            geometric = low * (high / low) ** unit
            linear = low + unit * (high - low)
            values = np.where(logarithmic & (low > 0), geometric, linear)
        return values.clip(low, high)

    def stencil(self, point: Array, parameter: int) -> tuple[Array, Array, Array]:
        """Return a second-order finite difference along one parameter, which does not leave the box.

        The results are its samples (ends, m), how far each is from `point` (ends,), and their weights (ends,).
        """
        low, high = self.bounds[parameter]
        value = point[parameter]
        scale = high - low
        if low > 0 and value != 0:
            scale = min(scale, abs(value))
        step = _DIFFERENCE * scale
        lengths = np.array([1.0, -1.0])
        weights = np.array([0.5, -0.5])
        if low <= value < low + step or high - step < value <= high:
            inward = 1 if value < low + step else -1
            lengths = inward * np.array([0.0, 1, 2])
            weights = inward * np.array([-1.5, 2, -0.5])
        points = point + np.outer(step * lengths, np.eye(len(point))[parameter])
        return points, step * lengths, weights / step

    def stencils(self, point: Array) -> list[End[Array]]:
        """Return the `stencil` of every parameter, end by end. Each has samples (m, m), lengths (m,) and weights (m,).

        Where one parameter's difference has fewer ends than another's, the rest are at `point` with no weight.
        """
        m = len(point)
        each = [self.stencil(point, parameter) for parameter in range(m)]
        count = max(len(lengths) for _, lengths, _ in each)
        ends = [End(np.tile(point, (m, 1)), np.zeros(m), np.zeros(m)) for _ in range(count)]
        for parameter, (points, lengths, weights) in enumerate(each):
            for number in range(len(points)):
                ends[number].problem[parameter] = points[number]
                ends[number].length[parameter] = lengths[number]
                ends[number].weight[parameter] = weights[number]
        return ends

    def describe(self, point: Array) -> str:
        """Return one sample as the words of a message, such as "nu=0.01, a=2"."""
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, point, strict=True))

    def batch(self, mu: Any, extrapolate: bool = False) -> tuple[Array, bool]:
        """Return a user's samples as checked values (B, m), and whether `mu` had a batch axis."""
        values, batched = self.arrange(mu)
        for row, fault in self.faults(values, extrapolate, most=1).items():
            remedy = ""
            if np.isfinite(values[row]).all():
                remedy = " Stay inside the range, or ask to extrapolate (extrapolate=True, --extrapolate)."
            where = f"Sample {row}: " if batched else ""
            raise XromError(f"{where}{fault}.{remedy}")
        return values, batched

    def arrange(self, mu: Any) -> tuple[Array, bool]:
        """Return a user's samples as values (B, m), and whether `mu` had a batch axis. Only the shape is checked."""
        if hasattr(mu, "keys"):
            for name in mu.keys():  # noqa: SIM118 (a data frame is no mapping)
                if name not in self.names:
                    raise unknown("parameter", name, self.names)
            if missing := [name for name in self.names if name not in mu]:
                raise XromError(f"No value for {listing(missing)}. Give every parameter.")
            try:
                columns = np.broadcast_arrays(*(_numbers(mu[name]) for name in self.names))
            except ValueError:
                raise XromError("The parameters have different numbers of values. Make them equal.") from None
            values = np.stack(columns, axis=-1) if columns else np.zeros(0)
        else:
            values = np.atleast_1d(_numbers(mu))
        m = len(self.names)
        if values.ndim > 2 or values.shape[-1] != m:
            got = f"{len(values)}" if values.ndim == 1 else f"an array of shape {values.shape}"
            raise XromError(f"Expected {m} parameters ({listing(self.names)}) for each sample, but got {got}.")
        return np.atleast_2d(values), values.ndim == 2

    def faults(self, values: Array, extrapolate: bool = False, most: int | None = None) -> dict[int, str]:
        """Return the bad rows of `values` (B, m), up to the `most`, each with what is wrong."""
        good = np.isfinite(values) if extrapolate else (values >= self._limits[0]) & (values <= self._limits[1])
        if good.all():
            return {}
        low, high = self.bounds.T
        faults = {}
        for row in np.flatnonzero(~good.all(axis=1))[:most]:
            i = np.argmin(good[row])
            why = f"outside its range [{low[i]:g}, {high[i]:g}]"
            why = why if np.isfinite(values[row, i]) else "not a finite number"
            faults[int(row)] = f"{self.names[i]} = {values[row, i]:.12g} is {why}"
        return faults

    def evaluate(self, coefficients: Sequence[str], values: Array) -> Array:
        """Return expressions of the parameters at `values` (B, m), with shape (B, expressions)."""
        columns: dict[str, Any] = self.constants | dict(zip(self.names, values.T, strict=True))
        result = np.empty_like(values, shape=(len(values), len(coefficients)), order="C")
        for i, text in enumerate(coefficients):
            result[:, i] = columns[text] if text in columns else evaluate(text, columns)
        return result


def unit_vertices(m: int) -> Array:
    """Return every vertex of the unit box of `m` parameters: (2^m, m)."""
    return (np.arange(2**m)[:, None] >> np.arange(m)) & 1


def _constants(table: Mapping[str, Any]) -> dict[str, float]:
    """Return the constants of a table of parameters, each worked out after those that it uses."""
    given = {name: value for name, value in table.items() if is_number(value) or isinstance(value, str)}
    uses = {}
    found = dict[str, float]()
    for name, value in given.items():
        with at_key(name):
            uses[name] = names_in(value) if isinstance(value, str) else set()
    for name in dependency_order(uses, "constants"):
        found[name] = float(_value(name, given[name], found, table))
    return {name: found[name] for name in given}


def _value(name: str, value: Any, constants: dict[str, float], table: Mapping[str, Any]) -> Any:
    """Return a constant, or an end of a range, with any expression worked out."""
    if not isinstance(value, str):
        return value
    with at_key(name):
        if varying := sorted(names_in(value) & (table.keys() - constants.keys())):
            raise XromError(
                f"A value that depends on the parameter {varying[0]} is not supported here. "
                "Write the expression where it is needed."
            )
        return float(evaluate(value, constants))


def _logarithm_where(positive: Array, values: Array) -> Array:
    return np.where(positive, np.log(abs(values) + 1e-300), values)


def _check_name(name: Any) -> None:
    usable = isinstance(name, str) and name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    if not usable:
        raise XromError(f"{brief(name)} cannot name a parameter. Use letters, digits and underscores.")
    if keyword.iskeyword(name) or name in ("x", "y", "pi", *FUNCTIONS) or name.casefold() in RESULT_COLUMNS:
        raise XromError(f"The name {name!r} is reserved. Give the parameter another.")


def _numbers(value: Any) -> Array:
    """Return a user's parameter values as an array of floats on the host, or refuse them."""
    try:
        if hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):
            value = value.get()
        array = np.asarray(value)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise XromError(
            f"Parameter values must be real numbers on the host, in rows of equal length, not {brief(value)}."
        ) from None
