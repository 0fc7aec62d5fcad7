"""Training a case that is not affine: collect, build, survey, validate, and go round again if need be."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._case.sampling import Sampler
from ..._full_model.estimate import Errors
from ..._options import DEFAULTS
from ..._records.cubature import Expansions
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.model import CubatureModel
from ..._reduced.fields import everything
from ..._runtime.memory import check_fits
from ..._types import Array
from ..ending import Built, FellShortError
from ..report import training_report
from ..stability import survey_box
from ..validation import Validation, validate
from .assembly import assemble_model
from .box import check_folds, check_probes
from .expansions import expand
from .regression import Observed, fit_regression
from .snapshots import Collector
from .validator import Validator

_CANDIDATES = 4096
_VALIDATED = 512
_CYCLES = 5
_TIGHTENING = (0.55, 0.9)  # the least and the greatest factor by which a cycle tightens the tolerances
_VALIDATION_MARGIN = 0.65  # of the tolerance. An estimate near the tolerance sends its sample to the slow, careful one.
_CYCLES_WITH_MARGIN = 3
_DRAWS_IN_A_CYCLE = 1000


def _drawer(sampler: Sampler, first: int) -> Callable[[int], Array]:
    numbers = itertools.count(first)
    return lambda count: sampler.draw(count, next(numbers))


def _checked_expansions(collector: Collector, candidates: Array, *, whole_box: bool) -> Expansions:
    model = collector.model
    tol = collector.tolerance
    collector.report("checking the box", None)
    if turning := len(model.case.shape.turning_nodes):  # Each of their unknowns is a row of the basis.
        check_fits(
            f"A model whose slip walls or openings turn at {turning:,} nodes",
            3 * 8.0 * turning * model.case.dimension * model.equations.n_velocity,
            "Coarsen the mesh there, or keep those boundaries flat and facing the same way.",
        )
    with np.errstate(all="ignore"):
        expansions = expand(model, candidates, tol)
        if model.case.moves:
            expander = Expander(model, expansions, tol)
            check_folds(model, expander, expansions.displacements, candidates, roam=whole_box)
            check_probes(model, expander, candidates)
    return expansions


def _surveyed(collector: Collector, reduced: CubatureModel) -> CubatureModel:
    def velocities(values: Array) -> Array:
        return reduced.solve(values, reduced.request(DEFAULTS, estimate=False)).fields.velocity(everything)

    if not len(collector.state.stability.parameters):
        collector.update(stability=survey_box(collector, velocities))
    return CubatureModel(replace(reduced.trained, stability=collector.state.stability), reduced.backend, reduced.full)


def _worst_unsolved(collector: Collector, validation: Validation) -> Array:
    order = np.argsort(-validation.worst, kind="stable")
    values = validation.values[order[validation.worst[order] > _VALIDATION_MARGIN * collector.tolerance / 2]]
    return values[collector.unseen(values, collector.state.pending)][: max(8, len(collector.state.parameters) // 5)]


def run(collector: Collector, distribution: str, *, whole_box: bool, least_snapshots: int) -> Built:
    """Each cycle's draws depend only on its number, so a resumed training finds the same model.

    If it stops with fewer than the `least_snapshots` that an earlier model had, it raises a `FellShortError`.
    """
    sampler = collector.sampler
    tol = collector.tolerance
    first = collector.state.draws + 1
    required = np.random.default_rng(0).permutation(sampler.required_samples())
    candidates = np.vstack([required[:128], sampler.draw(_CANDIDATES, first), required[128:]])
    expansions = _checked_expansions(collector, candidates, whole_box=whole_box)
    collector.clock.end_set_up()
    while True:
        cycle = collector.state.cycle
        stop = collector.collect(candidates)
        if stop and len(collector.state.parameters) < least_snapshots:
            raise FellShortError(stop)
        draw = _drawer(sampler, first + 1 + cycle * _DRAWS_IN_A_CYCLE)
        reduced = _surveyed(collector, assemble_model(collector, expansions, draw, collector.state.tightness))
        collector.report(f"full solves: {len(collector.state.parameters)}, validating", None)
        validator = Validator(reduced)
        validation = validate(collector, np.vstack([draw(_VALIDATED), required[:128]]), validator)
        stop = stop or (None if validation.whole else "time")
        if stop or validation.passed(tol * (_VALIDATION_MARGIN if cycle < _CYCLES_WITH_MARGIN else 1)):
            break
        stop = collector.exhausted() or ("cycles" if cycle + 1 == _CYCLES else None)
        if stop:
            stop = None if validation.passed(tol) else stop
            break
        factor = np.clip(_VALIDATION_MARGIN * tol / np.quantile(validation.worst, 0.99, method="higher"), *_TIGHTENING)
        tightness = float(factor * collector.state.tightness)
        collector.update(pending=_worst_unsolved(collector, validation), cycle=cycle + 1, tightness=tightness)

    trained = replace(reduced.trained, output_scales=collector.state.output_scales)
    careful = Errors(*map(np.concatenate, zip(*validator.errors, strict=True)))
    reduced = CubatureModel(trained, reduced.backend, reduced.full)
    checked = Observed.joined(validator.observed)
    regression = fit_regression(collector, reduced, draw, checked, careful)
    unknowns = reduced.projection.host_unknowns
    report = training_report(collector, validation, stop, distribution) | {
        "velocity_modes": unknowns.modes,
        "pressure_modes": unknowns.count - unknowns.modes,
        "cubature_points": len(trained.cells.points),
        "quadrature_points": len(collector.model.domain),
        "mesh_free_estimate": bool(regression),
        "draws": first + (cycle + 1) * _DRAWS_IN_A_CYCLE,
    }
    return Built(replace(trained, regression=regression, report=report), validation, stop)
