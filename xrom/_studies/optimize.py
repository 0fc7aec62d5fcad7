"""The best parameters by a reduced model, checked by the full one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._checks.status import OK, Answerer
from .._errors import XromError, check_integer, counted, warn
from .._options import SolveOptions
from .._reduced.reduced import Request
from .._runtime.progress import Report, reporter
from .._types import Array
from .descent import Candidate, Descent
from .goals import Goals, Objective
from .searching import BATCH, NoOptimumError, free_box, full_check, on_the_host, sampled
from .surface import Box, Surface

_APART = 0.25  # how far a start is from the better ones, along some axis of the unit box
_SAME = 1e-3  # Searches that end this close found one optimum.
_NEARLY_MET = 1e-4  # a shortfall that a rough search may leave
_MOST_JUDGED = 64  # samples, in looking for one that is ok


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The result of `xrom.optimize`.

    Attributes:
        parameters: The value of every parameter, including the fixed ones, by name.
        outputs: The reduced model's outputs there, by name.
        full_outputs: The full model's outputs there, by name. They are NaN if it did not converge.
        objective: The objective's value by the reduced model.
        full_objective: The objective's value by the full model.
        active_bounds: "lower" or "upper", by name, for each free parameter at an end of its range.
        active_constraints: The constraints that hold with no room to spare.
        doubts: The reasons why this may not be the optimum. Each was also given as a warning.
        mesh_errors: The estimated error of the mesh itself in each output there, by name. It is NaN with no survey.
        objective_mesh_error: How far those errors together may move the objective.
    """

    parameters: dict[str, float]
    outputs: dict[str, float]
    full_outputs: dict[str, float]
    objective: float
    full_objective: float
    active_bounds: dict[str, str]
    active_constraints: list[str]
    doubts: list[str]
    mesh_errors: dict[str, float] = field(default_factory=dict)
    objective_mesh_error: float = np.nan

    @property
    def ok(self) -> bool:
        """Whether there are no doubts about the optimum."""
        return not self.doubts


def optimize(
    rom: ReducedModel,
    minimize: str | None = None,
    *,
    maximize: str | None = None,
    subject_to: Iterable[str] | str = (),
    fix: Mapping[str, float] | None = None,
    starts: int = 8,
    seed: int = 0,
    max_error: float | None = None,
    allow_unstable: bool = False,
    progress: bool | None = None,
) -> Optimum:
    """Find the best parameters among those whose answers are `ok`, and check them with the full model.

    Args:
        rom: The model.
        minimize: An expression of the outputs and parameters to make least. For calibration it is a misfit.
        maximize: An expression to make greatest, in place of `minimize`.
        subject_to: Constraints on such expressions, each with <=, >= or ==.
        fix: The values of the parameters that are not to vary, by name.
        starts: The most local searches. They begin at the best of a batch of samples, well apart.
        seed: The seed of that batch.
        max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
        allow_unstable: Whether an unstable steady flow may be `ok`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The best of the local optima, with any doubts about it.

    Raises:
        XromError: An expression is not valid, or no `ok` answer meets the constraints.

    Examples:
        >>> rom = xrom.load("channel.xrom")
        >>> best = xrom.optimize(rom, minimize="drop", subject_to="flow >= 0.75", fix={"mu": 1})
        >>> best.ok, round(best.parameters["drop"], 2)
        (True, 18.0)
    """
    answerer = unwrap_answerer(rom)
    case = answerer.reduced.case
    options = SolveOptions(max_error=max_error, allow_unstable=allow_unstable)
    if (minimize is None) == (maximize is None):
        raise XromError("Give one expression to minimize, or one to maximize.")
    objective: Any = maximize if minimize is None else minimize
    goals = Goals(case, [Objective(objective, -1 if minimize is None else 1)], subject_to)
    box = free_box(case.parameters, fix)
    starts = check_integer("starts", starts, 1, BATCH)
    seed = check_integer("seed", seed, 0)
    host = on_the_host(answerer)
    request = host.reduced.request(options, estimate=True)
    with reporter(progress) as report:
        report("sampling the box", None)
        units, table = sampled(
            answerer, answerer.reduced.request(options, estimate=False, quick=True), goals, box, seed
        )
        scales = _scales(table)
        descent = Descent(host, request, Surface(host.reduced, goals, box), scales)
        order = np.lexsort(descent.ranks(table)[::-1])
        best, barred = _search(descent, units[order], starts, report)
        report("checking with the full model", None)
        optimum = _checked(host, request, goals, box, descent, best, barred)
    for doubt in optimum.doubts:
        warn(doubt)
    return optimum


def _scales(table: Array) -> Array:
    """Return how much each goal varies. The objective's is among the better samples, as a misfit may soar."""
    least, low, middle, high = np.quantile(table, [0, 0.1, 0.5, 0.9], axis=0)
    usual = np.append(middle[0] - least[0], (high - low)[1:])
    return np.where(usual > 1e-9 * abs(middle), usual, np.ptp(table, axis=0))


def _local_optima(descent: Descent, ranked: Array, starts: int, report: Report) -> list[Candidate]:
    """Return local optima, the best first, as far as the first that is ok and meets the constraints."""
    left = ranked
    chosen = list[Array]()
    while len(left) and len(chosen) < starts:
        chosen.append(left[0])
        left = left[abs(left - left[0]).max(axis=1) > _APART]
    report(f"searching from {counted(len(chosen), 'start')}", None)
    rough = descent.scouts(chosen)

    found = list[Candidate]()
    for candidate in sorted(rough, key=lambda one: (one.shortfall > _NEARLY_MET, one.objective)):
        if all(abs(candidate.unit - one.unit).max() > _SAME for one in found):
            found.append(descent.descend(candidate.unit))
            if found[-1].status == OK and not found[-1].shortfall:
                break
    return found


def _search(descent: Descent, ranked: Array, starts: int, report: Report) -> tuple[Candidate, Candidate | None]:
    """Return the best point that is ok; and a better one that is not ok, if the search met one."""
    found = _local_optima(descent, ranked, starts, report)
    leader = min(found, key=lambda candidate: candidate.rank)
    good = [candidate for candidate in found if candidate.status == OK]
    # The leading samples, and then others from all over the ranking.
    spaced = np.unique(np.geomspace(1, len(ranked), _MOST_JUDGED).astype(int)) - 1
    sample = next((one for one in map(descent.judged, ranked[spaced]) if one.status == OK), None)
    if sample is not None and (leader.status != OK or sample.rank < leader.rank):
        report("keeping to answers that are ok", None)
        good.append(descent.descend_while_ok(sample))
    if not good:
        raise NoOptimumError(
            f"No answer that was tried is ok (the best: {leader.status}). Train the model further, or raise max_error."
        )
    best = min(good, key=lambda candidate: candidate.rank)
    return best, leader if leader.status != OK and leader.rank < best.rank else None


def _checked(
    answerer: Answerer,
    request: Request,
    goals: Goals,
    box: Box,
    descent: Descent,
    best: Candidate,
    barred: Candidate | None,
) -> Optimum:
    """Return the optimum at the `best` candidate, with the full model's check and any doubts."""
    reduced = answerer.reduced
    values = box.values(best.unit[None])
    parameters = reduced.case.parameters
    names = list(reduced.case.outputs)
    outputs = reduced.solve(values, request).fields.outputs()
    table = goals.values(values, outputs)[0]
    doubts = list[str]()
    if barred is not None:
        where = parameters.describe(box.values(barred.unit[None])[0])
        doubts.append(
            f"The search kept to answers that are ok. The model promises better at {where}, "
            f"but its status there is: {barred.status}."
        )
    elif not best.settled:
        doubts.append("The optimiser did not settle, so a better point may lie near. Is the objective smooth?")
    if best.shortfall:
        verdicts = zip(goals.constraints, goals.shortfalls(table), descent.missed(table), strict=True)
        listed = "; ".join(f"{one.text} is missed by {gap:.3g}" for one, gap, missed in verdicts if missed)
        raise NoOptimumError(
            f"The constraints cannot be met, as far as the search could find. The nearest point is "
            f"{parameters.describe(values[0])}, where {listed}. {doubts[0] if barred else ''}".strip()
        )
    exact, differences = full_check(answerer, request, values, outputs, "the optimum")
    doubts += differences
    sign = goals.objectives[0].sign
    mesh_errors = answerer.checker.mesh_errors_at(values, outputs)[0]
    free = [name for name, varies in zip(parameters.names, box.free, strict=True) if varies]
    return Optimum(
        parameters=dict(zip(parameters.names, values[0].tolist(), strict=True)),
        outputs=dict(zip(names, outputs[0].tolist(), strict=True)),
        full_outputs=dict(zip(names, exact[0].tolist(), strict=True)),
        objective=float(sign * table[0]),
        full_objective=float(sign * goals.values(values, exact)[0, 0]),
        active_bounds={
            name: "upper" if at else "lower" for name, at in zip(free, best.unit, strict=True) if at in (0, 1)
        },
        active_constraints=[constraint.text for constraint in compress(goals.constraints, descent.active(table))],
        doubts=doubts,
        mesh_errors=dict(zip(names, mesh_errors.tolist(), strict=True)),
        objective_mesh_error=goals.objective_spread(values[0], outputs[0], mesh_errors),
    )
