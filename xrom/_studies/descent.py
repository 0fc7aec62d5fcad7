"""Local optimisation on a reduced model, by SLSQP."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._checks.status import NOT_FINITE, OK, Answerer
from .._reduced.reduced import Request
from .._runtime.lockstep import in_lockstep
from .._types import Array
from .surface import Reading, Surface

FEASIBLE = 1e-7  # a shortfall that is rounding, as a part of a constraint's scale
_SAFETY = 1e-10  # by which an inequality is overshot, so that rounding does not break it
_AT_A_BOUND = 1e-9
_ACTIVE = 1e-6  # a margin, as a part of its scale
_MOST_STEPS = 100
_ROUGH = 1e-5  # the change of the scaled objective at which SLSQP ends a first search
_FINE = 1e-12  # the same, when it polishes the best point
_UNJUDGED = "not judged"
_FAILED = 1e6  # an objective from which a line search turns back
_NOISE = 3  # times a margin's uncertainty: how wrong its gradient may be
_MOST_FITS = 40  # solves, in meeting the equalities
# So many steps this short end a search that rounding keeps from its own test.
_STILL = 1e-8
_STILL_STEPS = 3
_LEAST_REACH = 1e-3
_MOST_TRIALS = 40

Read = Callable[[Array], Reading]


class Candidate(NamedTuple):
    """One sample that the optimiser has reached, and how good it is."""

    unit: Array
    objective: float  # over its scale, as is the next
    shortfall: float  # the largest of the constraints'; 0 if they are met
    status: str
    settled: bool = False  # whether the optimiser found that it could not be bettered nearby

    @property
    def rank(self) -> tuple[float, float]:
        """What candidates are ordered by: first their shortfall, and then their objective."""
        return self.shortfall, self.objective


class _StillError(Exception):
    """A search has stopped moving. Raising this is the only way to end SLSQP from inside."""


@contextmanager
def quiet_at_the_bounds() -> Iterator[None]:
    """Hide SLSQP's warning that it has clipped a step, which does no harm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        yield


def remembering(read: Read) -> Read:
    """Return a `read` that keeps its last few readings, as an optimiser asks for each several times."""
    of_tuple = lru_cache(2)(lambda unit: read(np.array(unit)))
    return lambda unit: of_tuple(tuple(unit))


class Descent:
    """Local searches for one set of goals.

    `scales` are what the goals' values are divided by. A scale of zero marks a value that does not vary. The
    goals are read exactly, unless there is another way to `read` them.
    """

    def __init__(
        self, answerer: Answerer, request: Request, surface: Surface, scales: Array, read: Read | None = None
    ) -> None:
        self._answerer = answerer
        self._request = request
        self._surface = surface
        self._goals = surface.goals
        self._given_scales = scales
        self._varying = scales[1:] > 0
        self._scales = np.where(scales > 0, scales, 1)
        # By how much each constraint may be missed. It grows for an equality that turns out to follow from others.
        self._allowances = np.full(len(self._goals.constraints), FEASIBLE)
        self._read = remembering(read or surface.exact)

    def _table(self, unit: Array) -> Array:
        return self._read(unit).table / self._scales

    def _values(self, unit: Array) -> Array:
        table = self._table(unit)
        return table if np.isfinite(table).all() else _FAILED * np.append(1.0, -np.ones(len(table) - 1))

    def _slopes(self, unit: Array) -> Array:
        reading = self._read(unit)
        if not np.isfinite(reading.table).all():
            return np.zeros((len(reading.table), len(unit)))
        slopes = reading.slopes() / self._scales[:, None]
        return np.ascontiguousarray(np.nan_to_num(slopes, posinf=_FAILED, neginf=-_FAILED))

    def ranks(self, table: Array) -> tuple[Array, Array]:
        """Return the worst shortfall and the objective of each row of the goals' values, to sort them by."""
        scaled = table / self._scales
        return (self._goals.shortfalls(scaled) * self.missed(table)).max(axis=1, initial=0), scaled[:, 0]

    def missed(self, table: Array) -> Array:
        """Return whether each constraint is missed by more than it may be: (..., constraints)."""
        return ~(self._goals.shortfalls(table / self._scales) <= self._allowances)

    def active(self, table: Array) -> Array:
        """Return whether each constraint holds with no room to spare at one sample: (constraints,)."""
        return self._goals.equalities | (table[1:] <= _ACTIVE * self._scales[1:])

    def judged(self, unit: Array) -> Candidate:
        """Return the candidate at a point of the unit box, with its status checked."""
        flows = self._read(unit).flows
        assert flows is not None
        return self._candidate(unit, str(self._answerer.judge(flows, self._request).status()[0]))

    def _candidate(self, unit: Array, status: str) -> Candidate:
        table = self._table(unit)
        if not np.isfinite(table).all():
            return Candidate(unit, np.inf, np.inf, NOT_FINITE if status == OK else status)
        (shortfall,), (objective,) = self.ranks(table[None] * self._scales)
        return Candidate(unit, float(objective), float(shortfall), status)

    def _uncertainties(self, unit: Array) -> Array:
        """Return how far the model's tolerance lets each constraint's scaled margin be off: (constraints,)."""
        reading = self._read(unit)
        errors = self._request.criteria.max_error * self._answerer.checker.output_scales
        return self._goals.uncertainties(reading.point, reading.outputs, errors) / self._scales[1:]

    def _fitted(self, start: Array, equalities: Array, limits: optimize.Bounds, tol: float) -> Array:
        """Return the point near `start` that best meets the `equalities` with these numbers, by least squares."""
        weights = 1 / (1 + 100 * self._uncertainties(start)[equalities])  # A margin that is all error counts little.
        found = optimize.least_squares(
            lambda unit: weights * self._values(unit)[1 + equalities],
            start,
            jac=lambda unit: weights[:, None] * self._slopes(unit)[1 + equalities],
            bounds=limits,
            xtol=max(tol, 1e-10),
            ftol=1e-4,
            gtol=1e-13,
            max_nfev=_MOST_FITS,
        )
        return np.asarray(found.x)

    def _independent(self, unit: Array, equalities: Array) -> Array:
        """Return the equalities that do not follow from others near `unit`, as shares that must sum to 1 would.

        SLSQP cannot take the rest. They hold only as far as the model is right, and may be missed by so much.
        """
        slopes = self._slopes(unit)[1 + equalities]
        uncertainties = self._uncertainties(unit)[equalities]
        noise = _NOISE * uncertainties + FEASIBLE * (1 + np.linalg.norm(slopes, axis=1))
        chosen = np.zeros(len(equalities), dtype=bool)
        while (novelty := np.linalg.norm(slopes, axis=1) / noise).max() > 1:
            best = novelty.argmax()
            direction = slopes[best] / np.linalg.norm(slopes[best])
            slopes = slopes - np.outer(slopes @ direction, direction)
            chosen[best] = True
        redundant = equalities[~chosen]
        self._allowances[redundant] = np.maximum(self._allowances[redundant], uncertainties[~chosen])
        return equalities[chosen]

    def _constraint(self, kind: str, constraints: Array) -> list[dict]:
        """Return the `constraints` with these numbers, in SLSQP's form."""
        definition = {
            "type": kind,
            "fun": lambda unit: self._values(unit)[1 + constraints] - (0 if kind == "eq" else _SAFETY),
            "jac": lambda unit: self._slopes(unit)[1 + constraints],
        }
        return [definition] if len(constraints) else []

    def _by_slsqp(self, start: Array, equalities: Array, limits: optimize.Bounds, tol: float) -> tuple[Array, bool]:
        """Return where SLSQP ends, and whether it settled."""
        inequalities = np.flatnonzero(self._varying & ~self._goals.equalities)
        path = [start]

        def end_if_still(unit: Array) -> None:
            path.append(unit.copy())
            latest = path[-_STILL_STEPS - 1 :]
            if len(path) > _STILL_STEPS and np.ptp(latest, axis=0).max() < _STILL:
                raise _StillError

        try:
            found = optimize.minimize(
                lambda unit: self._values(unit)[0],
                start,
                jac=lambda unit: self._slopes(unit)[0],
                method="SLSQP",
                bounds=limits,
                constraints=self._constraint("eq", equalities) + self._constraint("ineq", inequalities),
                callback=end_if_still if len(equalities) else None,
                options={"ftol": tol, "maxiter": _MOST_STEPS},
            )
        except _StillError:
            return path[-1], True
        no_descent = 8  # SLSQP's status where the gradient is down to rounding
        return np.nan_to_num(found.x), found.status in (0, no_descent)

    def _minimized(self, start: Array, reach: float, tol: float) -> tuple[Array, bool]:
        """Return the best point within `reach` of `start`, and whether the search settled."""
        limits = optimize.Bounds((start - reach).clip(0), (start + reach).clip(max=1))
        equalities = np.flatnonzero(self._varying & self._goals.equalities)
        if len(equalities):
            start = self._fitted(start, equalities, limits, _ROUGH)
            equalities = self._independent(start, equalities)
        if len(equalities) == len(start):  # They leave nothing to choose.
            unit = self._fitted(start, equalities, limits, tol)
            settled = True
        else:
            unit, settled = self._by_slsqp(start, equalities, limits, tol)
        unit = unit.clip(limits.lb, limits.ub)
        return np.where(unit < _AT_A_BOUND, 0.0, np.where(unit > 1 - _AT_A_BOUND, 1.0, unit)), settled

    def scout(self, start: Array) -> Candidate:
        """Return roughly where a descent from `start` leads. The answer there is not checked."""
        return self._candidate(self._minimized(start, 1.0, _ROUGH)[0], _UNJUDGED)

    def scouts(self, starts: list[Array]) -> list[Candidate]:
        """Return where a scout from each of the `starts` ends. They go in step, and share each batch of solves."""

        def from_one(start: Array, read: Read) -> Candidate:
            return Descent(self._answerer, self._request, self._surface, self._given_scales, read).scout(start)

        with quiet_at_the_bounds():
            return in_lockstep([partial(from_one, start) for start in starts], self._surface.rough)

    def descend(self, start: Array, reach: float = 1.0) -> Candidate:
        """Return the checked end of a descent from `start` that goes no further than `reach` along any axis."""
        with quiet_at_the_bounds():
            unit, settled = self._minimized(start, reach, _FINE)
        return self.judged(unit)._replace(settled=settled)

    def descend_while_ok(self, start: Candidate) -> Candidate:
        """Return the end of a descent in short moves, each of which must end at an answer that is ok."""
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
