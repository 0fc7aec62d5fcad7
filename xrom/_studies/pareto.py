"""The best trade-offs between two or three objectives by a reduced model, spot-checked by the full one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._checks.status import NOT_FINITE, OK, Answerer
from .._errors import XromError, check_integer, listing, warn
from .._options import SolveOptions
from .._runtime.progress import Report, reporter
from .._types import Array
from . import spacing
from .front import Front
from .goals import Goals, Objective
from .searching import NoOptimumError, free_box, full_check, on_the_host, sampled
from .surface import Surface
from .tradeoffs import Points, Tradeoffs

MOST_POINTS = 1000
_RANKS_FOR_AN_END = (0, 2, 8, 30, 100)  # of the samples that its searches start from
_LEAST_IN_THE_FIRST_PASS = 30
_MORE_IN_3D = 6  # times the points that are wanted. The best spread of them is kept.
_MOST_PASSES = 4
_SETTLED = 1.2  # A pass that changes no scale by this factor is the last.
_HALVINGS = 10
_WORTH_A_DOUBT = 2e-3  # of the front's size


class _Search:
    """The search for one front, which keeps every point that it has found to be ok."""

    def __init__(self, answerer: Answerer, options: SolveOptions, surface: Surface, samples: Array) -> None:
        self._answerer = answerer
        self.request = answerer.reduced.request(options, estimate=True, quick=True)
        self._surface = surface
        points = self._at(samples)
        status = self._status(points)
        if not (status == OK).any():
            raise NoOptimumError(f"No answer that was tried is ok (the first: {status[0]}). Train the model further.")
        self.known = points.at(status == OK)
        self.tradeoffs = Tradeoffs(surface, self.known.table)
        self.barred: list[tuple[Array, str]] = []  # better places that are not ok, each with its status

    def _at(self, units: Array) -> Points:
        return Points(units, *self._surface.rough_values(units))

    def _status(self, points: Points) -> Array:
        """Return the status of some `points`. `evaluate` vouches for those whose outputs are close to its own."""
        values = self._surface.box.values(points.units)
        judged = self._answerer.answer(values, self.request)
        status = np.where(np.isfinite(points.table).all(axis=1), judged.status(), NOT_FINITE)
        errors = judged.errors().outputs + abs(judged.flows.fields.outputs() - points.outputs)
        is_close = (errors <= self.request.criteria.max_error * self._answerer.checker.output_scales).all(axis=1)
        if len(rows := np.flatnonzero((status == OK) & ~is_close)):
            status[rows] = self._answerer.judge(self._surface.rough_flows(points.units[rows]), self.request).status()
        return status

    def _last_ok(self, good: Array, bad: Array) -> Points:
        """Return the last point that is ok on the way from each `good` place to a `bad` one."""
        for _ in range(_HALVINGS):
            middle = (good + bad) / 2
            is_ok = (self._status(self._at(middle)) == OK)[:, None]
            good = np.where(is_ok, middle, good)
            bad = np.where(is_ok, bad, middle)
        return self._at(good)

    def solve(self, references: Array, ranks: tuple[int, ...] = (0,)) -> None:
        """Solve the problem of each of the `references`, from the known points that have these `ranks` for it."""
        tradeoffs = self.tradeoffs
        rows = [tradeoffs.best(self.known, reference).take(ranks, mode="clip") for reference in references]
        starts = self.known.units[np.concatenate(rows)]
        references = np.repeat(references, len(ranks), axis=0)
        found = tradeoffs.solve(starts, references)
        status = self._status(found)
        self.known = self.known.joined(found.at(status == OK))
        if len(failed := np.flatnonzero((status != OK) & (tradeoffs.shortfalls(found.table) == 0))):
            edge = self._last_ok(starts[failed], found.units[failed])
            self.known = self.known.joined(edge)
            reached = tradeoffs.merits(edge.table, references[failed])
            is_worse = ~(reached - tradeoffs.merits(found.table[failed], references[failed]) < _WORTH_A_DOUBT)
            self.barred += [(found.units[row], status[row]) for row in failed[is_worse]]

    def front(self) -> Points:
        """Return the known points that meet the constraints, and that no others better."""
        shortfalls = self.tradeoffs.shortfalls(self.known.table)
        if shortfalls.min() > 0:
            nearest = self._surface.box.values(self.known.units[[shortfalls.argmin()]])[0]
            raise NoOptimumError(
                "The constraints cannot be met by an answer that is ok, as far as the search could find. The nearest "
                f"point is {self._answerer.reduced.case.parameters.describe(nearest)}."
            )
        feasible = self.known.at(shortfalls == 0)
        return feasible.at(spacing.undominated(self.tradeoffs.scaled(feasible.table)))

    def best_for(self, references: Array) -> Points:
        """Return the point of the front that is best for each of the `references`, without repeats."""
        front = self.front()
        return front.at(np.unique([self.tradeoffs.best(front, reference)[0] for reference in references]))


def _on_a_curve(search: _Search, of_the_ends: Array, points: int) -> Points:
    """Return about so many `points` of the front of two objectives, at equal distances."""
    tradeoffs = search.tradeoffs
    for _ in range(2):  # Only on the front's own scale is an end precise.
        tradeoffs.rescale(search.best_for(of_the_ends))
        search.solve(of_the_ends)
    references = np.vstack([of_the_ends, spacing.first_references(max(points, _LEAST_IN_THE_FIRST_PASS), 2)])
    search.solve(references)
    found = search.best_for(references)
    tradeoffs.rescale(found)
    if len(found.units) == 1:
        return found
    references = spacing.evenly_along(tradeoffs.scaled(found.table), points)
    search.solve(references)
    return search.best_for(references)


def _on_a_surface(search: _Search, of_the_ends: Array, points: int) -> Points:
    """Return several times so many `points`, from all over the front of three objectives.

    Such a front may reach far beyond its ends. So its scales start from every sample that no other betters.
    """
    search.tradeoffs.rescale(search.front())
    references = np.vstack([of_the_ends, spacing.first_references(_MORE_IN_3D * points, 3)])
    for _ in range(_MOST_PASSES):
        search.solve(references)
        found = search.best_for(references)
        if search.tradeoffs.rescale(found) < _SETTLED:
            break
    return found


def _evenly_spread(search: _Search, points: int, report: Report) -> Points:
    """Return so many `points` of the front, or all that it has."""
    count = search.tradeoffs.count
    report("finding the ends of the front", None)
    of_the_ends = np.where(np.eye(count), 0, np.inf)
    search.solve(of_the_ends, _RANKS_FOR_AN_END)
    report("spreading points over it", None)
    found = (_on_a_curve if count == 2 else _on_a_surface)(search, of_the_ends, points)
    return found.at(spacing.farthest_apart(search.tradeoffs.scaled(found.table), points))


def _objectives(minimize: Any, maximize: Any) -> list[Objective]:
    objectives = []
    for texts, sign in ((minimize, 1), (maximize, -1)):
        is_one = isinstance(texts, str) or not isinstance(texts, Iterable)
        objectives += [Objective(text, sign) for text in ([texts] if is_one else texts) if text is not None]
    if len(objectives) not in (2, 3):
        raise XromError(
            f"A front needs two or three objectives, not {len(objectives)}. For one, use optimize. With more, bound "
            "some by constraints."
        )
    if len({str(text).strip() for text, _ in objectives}) < len(objectives):
        raise XromError(f"The objectives {listing(str(text) for text, _ in objectives)} repeat. Give each once.")
    return objectives


def pareto(
    rom: ReducedModel,
    minimize: Iterable[str] | str = (),
    maximize: Iterable[str] | str = (),
    *,
    subject_to: Iterable[str] | str = (),
    fix: Mapping[str, float] | None = None,
    points: int = 50,
    seed: int = 0,
    max_error: float | None = None,
    allow_unstable: bool = False,
    progress: bool | None = None,
) -> Front:
    """Find the designs at which no objective can improve unless another worsens, among the answers that are `ok`.

    Args:
        rom: The model.
        minimize: Expressions of the outputs and parameters to make least.
        maximize: Expressions to make greatest. There are two or three in all.
        subject_to: Constraints on such expressions, each with <=, >= or ==.
        fix: The values of the parameters that are not to vary, by name.
        points: How many points to spread evenly along the front, up to 1,000.
        seed: The seed of the samples that the searches start from.
        max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
        allow_unstable: Whether an unstable steady flow may be `ok`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The front, with the full model's check of its ends and its middle, and any doubts.

    Raises:
        XromError: An expression is not valid, or no `ok` answer meets the constraints.

    Examples:
        >>> front = xrom.pareto(xrom.load("channel.xrom"), minimize=["drop"], maximize=["flow"], points=3)
        >>> print(front.parameters["drop"].round(1), front.outputs["flow"].round(2))
        [12. 24. 36.] [1. 2. 3.]
    """
    answerer = unwrap_answerer(rom)
    options = SolveOptions(max_error=max_error, allow_unstable=allow_unstable)
    goals = Goals(answerer.reduced.case, _objectives(minimize, maximize), subject_to)
    box = free_box(answerer.reduced.case.parameters, fix)
    points = check_integer("points", points, 2, MOST_POINTS)
    seed = check_integer("seed", seed, 0)
    host = on_the_host(answerer)
    surface = Surface(host.reduced, goals, box)
    with reporter(progress) as report:
        report("sampling the box", None)
        units, _ = sampled(answerer, answerer.reduced.request(options, estimate=False, quick=True), goals, box, seed)
        search = _Search(host, options, surface, units)
        found = _evenly_spread(search, points, report)
        report("checking with the full model", None)
        front = _checked(host, surface, search, found.at(np.lexsort(found.table.T[::-1])))
    for doubt in front.doubts:
        warn(doubt)
    return front


def _checked(answerer: Answerer, surface: Surface, search: _Search, found: Points) -> Front:
    """Return the front of some points, with the full model's check."""
    case = answerer.reduced.case
    goals = surface.goals
    units, outputs, table = found
    values = surface.box.values(units)
    doubts = []
    if search.barred:
        place, status = search.barred[-1]
        doubts.append(
            "The front keeps to answers that are ok. The model promises better at "
            f"{case.parameters.describe(surface.box.values(place[None])[0])}, but its status there is: {status}."
        )
    elif len(units) == 1:
        doubts.append("The objectives do not conflict: one point is best in all of them.")
    checked = np.sort(spacing.farthest_apart(search.tradeoffs.scaled(table), len(goals.objectives) + 1))
    exact, differences = full_check(answerer, search.request, values[checked], outputs[checked], "a point of the front")
    return Front(
        parameters=dict(zip(case.parameters.names, values.T, strict=True)),
        outputs=dict(zip(case.outputs, outputs.T, strict=True)),
        objectives={text: sign * column for (text, sign), column in zip(goals.objectives, table.T, strict=False)},
        mesh_errors=dict(zip(case.outputs, answerer.checker.mesh_errors_at(values, outputs).T, strict=True)),
        checked=checked.tolist(),
        full_outputs=dict(zip(case.outputs, exact.T, strict=True)),
        doubts=doubts + differences,
    )
