"""Local optimisation on a reduced model, by SLSQP on its exact gradients."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._options import SolveOptions
from .._solving.flows import Flows
from .._solving.reduced import Request
from .._solving.status import NOT_FINITE, OK, Answerer
from .._types import Array
from .goals import Goals

FEASIBLE = 1e-7  # a shortfall that is rounding, as a part of a constraint's scale
_SAFETY = 1e-10  # by which an inequality is overshot, so that rounding does not break it
_AT_A_BOUND = 1e-9
_SOLVE_TOL, _MOST_STEPS = 1e-11, 100
_ROUGH, _FINE = 1e-5, 1e-12  # changes of the scaled objective at which SLSQP ends
_UNJUDGED = "not judged"
_FAILED = 1e6  # an objective from which a line search turns back
_LEAST_REACH, _MOST_TRIALS = 1e-3, 40


class Box(NamedTuple):
    """The free parameters as a unit box, which is logarithmic where a range is positive."""

    bounds: Array  # (m, 2); a fixed parameter's are equal

    @property
    def free(self) -> Array:
        return self.bounds[:, 0] < self.bounds[:, 1]

    def values(self, units: Array) -> Array:
        """(B, m), from (B, free parameters)."""
        (low, high), values = self.bounds[self.free].T, np.tile(self.bounds[:, 0], (len(units), 1))
        with np.errstate(all="ignore"):
            inside = np.where(low > 0, low * (high / low) ** units, low + units * (high - low)).clip(low, high)
        values[:, self.free] = np.where(units >= 1, high, inside)
        return values

    def slopes(self, point: Array) -> Array:
        """Of the free parameters at `point` (m,), by their places in the box."""
        low, high = self.bounds[self.free].T
        with np.errstate(all="ignore"):
            return np.where(low > 0, point[self.free] * np.log(high / low), high - low)


class Candidate(NamedTuple):
    unit: Array
    objective: float  # over its scale, as is the next
    shortfall: float  # the largest of the constraints'; 0 if they are met
    status: str
    settled: bool = False  # whether the optimiser found that it could not be bettered nearby

    @property
    def rank(self) -> tuple[float, float]:
        return self.shortfall, self.objective


class Descent:
    """`scales` are what the goals' values are divided by. One of zero marks a value that does not vary."""

    def __init__(self, answerer: Answerer, request: Request, goals: Goals, box: Box, scales: Array) -> None:
        self._answerer, self._request, self._goals, self._box = answerer, request, goals, box
        self._varying, self._scales = scales[1:] > 0, np.where(scales > 0, scales, 1)
        self._tight = answerer.reduced.request(SolveOptions(tol=_SOLVE_TOL), estimate=False)
        self._solved, self._slopes = lru_cache(2)(self._solve), lru_cache(2)(self._differentiate)

    def _solve(self, unit: tuple[float, ...]) -> tuple[Flows, Array, Array]:
        flows = self._answerer.reduced.solve(self._box.values(np.array([unit])), self._tight)
        outputs = flows.fields.outputs()
        table = self._goals.values(flows.values, outputs)[0] / self._scales
        return flows, outputs[0], table if flows.converged[0] else np.nan * table

    def _values(self, unit: Array) -> Array:
        table = self._solved(tuple(unit))[2]
        return table if np.isfinite(table).all() else _FAILED * np.append(1.0, -np.ones(len(table) - 1))

    def _differentiate(self, unit: tuple[float, ...]) -> Array:
        (flows, outputs, table), box = self._solved(unit), self._box
        if not np.isfinite(table).all():
            return np.zeros((len(table), len(unit)))
        slopes = self._goals.gradients(flows.values[0], outputs, flows.fields.gradients()[0])
        slopes = slopes[:, box.free] * box.slopes(flows.values[0]) / self._scales[:, None]
        return np.ascontiguousarray(np.nan_to_num(slopes, posinf=_FAILED, neginf=-_FAILED))

    def ranks(self, table: Array) -> tuple[Array, Array]:
        """The shortfalls and the objectives, from rows of the goals' values."""
        scaled = table / self._scales
        shortfalls = self._goals.shortfalls(scaled).max(axis=1, initial=0)
        return np.where(shortfalls <= FEASIBLE, 0, shortfalls), scaled[:, 0]

    def judged(self, unit: Array) -> Candidate:
        flows = self._solved(tuple(unit))[0]
        return self._candidate(unit, str(self._answerer.judge(flows, self._request).status()[0]))

    def _candidate(self, unit: Array, status: str) -> Candidate:
        table = self._solved(tuple(unit))[2]
        if not np.isfinite(table).all():
            return Candidate(unit, np.inf, np.inf, NOT_FINITE if status == OK else status)
        (shortfall,), (objective,) = self.ranks(table[None] * self._scales)
        return Candidate(unit, float(objective), float(shortfall), status)

    def _constraint(self, *, equality: bool) -> list[dict]:
        rows = 1 + np.flatnonzero(self._varying & (self._goals.equalities == equality))
        definition = {
            "type": "eq" if equality else "ineq",
            "fun": lambda unit: self._values(unit)[rows] - (0 if equality else _SAFETY),
            "jac": lambda unit: self._slopes(tuple(unit))[rows],
        }
        return [definition] if len(rows) else []

    def _minimized(self, start: Array, reach: float, tol: float) -> tuple[Array, bool]:
        """With whether it settled."""
        low, high = (start - reach).clip(0), (start + reach).clip(max=1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                lambda unit: self._values(unit)[0],
                start,
                jac=lambda unit: self._slopes(tuple(unit))[0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(low, high),
                constraints=self._constraint(equality=True) + self._constraint(equality=False),
                options={"ftol": tol, "maxiter": _MOST_STEPS},
            )
        unit = np.nan_to_num(found.x).clip(low, high)
        unit = np.where(unit < _AT_A_BOUND, 0.0, np.where(unit > 1 - _AT_A_BOUND, 1.0, unit))
        no_descent = 8  # SLSQP's status where the gradient is down to rounding
        return unit, found.status in (0, no_descent)

    def scout(self, start: Array) -> Candidate:
        """Roughly where a descent from `start` leads. It is not judged."""
        return self._candidate(self._minimized(start, 1.0, _ROUGH)[0], _UNJUDGED)

    def descend(self, start: Array, reach: float = 1.0) -> Candidate:
        """From `start`, going no further than `reach` along any axis."""
        unit, settled = self._minimized(start, reach, _FINE)
        return self.judged(unit)._replace(settled=settled)

    def descend_while_ok(self, start: Candidate) -> Candidate:
        """In short moves, each of which must end at an answer that is ok."""
        reach = 0.25
        for _ in range(_MOST_TRIALS):
            if reach < _LEAST_REACH:
                break
            found = self.descend(start.unit, reach)
            if found.status != OK or not found.rank < start.rank:
                reach /= 2
            elif abs(found.unit - start.unit).max() < 0.99 * reach:
                return found
            else:
                start = found._replace(settled=False)
        return start
