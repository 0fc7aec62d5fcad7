"""The best parameters by a reduced model, checked by the full one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._backends.numpy import NumPyBackend
from .._case.results import output_gaps
from .._checks.status import OK, Answerer
from .._errors import XromError, at_key, brief, check_integer, check_table, counted, is_number, unknown, warn
from .._expressions.parameters import Parameters
from .._options import DEFAULTS, SolveOptions
from .._reduced.flows import solve_in_full
from .._reduced.reduced import Request
from .._runtime.progress import Report, reporter
from .._types import Array
from .descent import Candidate, Descent
from .goals import Goals
from .surface import Box, Surface

_BATCH = 1024
_APART = 0.25  # how far a start is from the better ones, along some axis of the unit box
_SAME = 1e-3  # Searches that end this close found one optimum.
_NEARLY_MET = 1e-4  # a shortfall that a rough search may leave
_MOST_JUDGED = 64  # samples, in looking for one that is ok


class NoOptimumError(XromError):
    """The question was sound, but no answer that is ok meets its constraints."""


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
    goals = Goals(case, minimize, maximize, subject_to)
    box = _box(case.parameters, fix)
    starts = check_integer("starts", starts, 1, _BATCH)
    seed = check_integer("seed", seed, 0)
    host = answerer
    if answerer.reduced.backend.recipe != NumPyBackend().recipe:  # Single solves gain nothing from a device.
        host = Answerer(answerer.reduced.on(NumPyBackend()))
    request = host.reduced.request(options, estimate=True)
    with reporter(progress) as report:
        report("sampling the box", None)
        units, table = _sampled(answerer, options, goals, box, seed)
        scales = _scales(table)
        descent = Descent(host, request, Surface(host.reduced, goals, box), scales)
        order = np.lexsort(descent.ranks(table)[::-1])
        best, barred = _search(descent, units[order], starts, report)
        report("checking with the full model", None)
        optimum = _checked(host, request, goals, box, descent, best, barred)
    for doubt in optimum.doubts:
        warn(doubt)
    return optimum


def _box(parameters: Parameters, fix: Any) -> Box:
    """Return the box to search, with the parameters in `fix` held at their values."""
    point = parameters.center
    fixed = np.zeros(len(parameters.names), dtype=bool)
    for name, value in check_table("fix", {} if fix is None else fix).items():
        if name not in parameters.names:
            raise unknown("parameter", name, parameters.names)
        if not is_number(value):
            raise XromError(f"{name} must be fixed at a finite number, not {brief(value)}.")
        point[parameters.names.index(name)] = value
        fixed[parameters.names.index(name)] = True
    for fault in parameters.faults(point[None]).values():
        with at_key("fix"):
            raise XromError(f"{fault}.")
    if fixed.all():
        raise XromError("Every parameter is fixed, so there is nothing to optimise. Leave one free.")
    return Box(np.where(fixed[:, None], point[:, None], parameters.bounds))


def _sampled(answerer: Answerer, options: SolveOptions, goals: Goals, box: Box, seed: int) -> tuple[Array, Array]:
    """Return points of the unit box, and the goals' values there. Only those known to be bad are left out."""
    from scipy.stats import qmc

    units = qmc.Sobol(box.free.sum(), rng=np.random.default_rng(seed)).random(_BATCH)
    units = (1.1 * units - 0.05).clip(0, 1)  # Optima often lie on the box's faces.
    judged = answerer.answer(box.values(units), answerer.reduced.request(options, estimate=False, quick=True))
    table = goals.values(judged.flows.values, judged.flows.fields.outputs())
    sound = judged.status() == OK
    if not sound.any():
        raise NoOptimumError(f"None of {_BATCH} samples has an answer that is ok (the first: {judged.status()[0]}).")
    usable = sound & np.isfinite(table).all(axis=1)
    if not usable.any():
        raise XromError(f"The objective or a constraint has no finite value at any of {_BATCH} samples. Check them.")
    return units[usable], table[usable]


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
    full = solve_in_full(reduced.full, values, DEFAULTS.tol)
    exact = full.fields.outputs()
    gaps = output_gaps(outputs, exact)[0] > request.criteria.max_error * answerer.checker.output_scales
    if not full.converged[0]:
        doubts.append("The full model did not converge at the optimum, so it is unchecked.")
    elif gaps.any():
        name = names[gaps.argmax()]
        ours = outputs[0, gaps.argmax()]
        theirs = exact[0, gaps.argmax()]
        doubts.append(
            f"At the optimum the full model's {name} is {theirs:.6g}, not {ours:.6g}. Train the model further."
        )
    mesh_errors = answerer.checker.mesh_errors_at(values, outputs)[0]
    free = [name for name, varies in zip(parameters.names, box.free, strict=True) if varies]
    return Optimum(
        parameters=dict(zip(parameters.names, values[0].tolist(), strict=True)),
        outputs=dict(zip(names, outputs[0].tolist(), strict=True)),
        full_outputs=dict(zip(names, exact[0].tolist(), strict=True)),
        objective=float(goals.sign * table[0]),
        full_objective=float(goals.sign * goals.values(values, exact)[0, 0]),
        active_bounds={
            name: "upper" if at else "lower" for name, at in zip(free, best.unit, strict=True) if at in (0, 1)
        },
        active_constraints=[constraint.text for constraint in compress(goals.constraints, descent.active(table))],
        doubts=doubts,
        mesh_errors=dict(zip(names, mesh_errors.tolist(), strict=True)),
        objective_mesh_error=goals.objective_spread(values[0], outputs[0], mesh_errors),
    )
