"""The steps of the training loop for a case that is not affine."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._case.sampling import Sampler
from ..._full_model.errors import Errors
from ..._options import DEFAULTS
from ..._records.cubature import Cubature, Expansions
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.model import CubatureModel
from ..._runtime.memory import check_fits
from ..._types import Array
from ..cycles import Examine, Trainer
from ..ending import FellShortError
from ..stability import survey_box
from ..validation import Validation
from .assembly import assemble_model
from .box import check_folds, check_probes
from .expansions import expand
from .observing import Observed
from .regression import fit_regression
from .snapshots import Collector
from .validator import Validator

_CANDIDATES = 4096
_VALIDATED = 512
_REQUIRED = 128  # The most of the box's vertices, or of the user's own samples, that are tried before any others.
_CYCLES = 5
_TIGHTENING = (0.55, 0.9)  # the least and the greatest factor by which a cycle tightens the tolerances
_VALIDATION_MARGIN = 0.65  # of the tolerance. An estimate near the tolerance sends its sample to the slow, careful one.
_CYCLES_WITH_MARGIN = 3
_DRAWS_IN_A_CYCLE = 1000


def _drawer(sampler: Sampler, first: int) -> Callable[[int], Array]:
    numbers = itertools.count(first)
    return lambda count: sampler.draw(count, next(numbers))


def _checked_expansions(collector: Collector, candidates: Array) -> Expansions:
    """Return the short sums for the case's formulas. A box that folds the mesh or loses a probe is refused."""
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
            check_folds(model, expander, expansions.displacements, candidates, roam=collector.sampler.covers_box)
            check_probes(model, expander, candidates)
    return expansions


class CubatureTrainer(Trainer):
    """The trainer that fills the box with snapshots, fits cubature points, and fits the estimate that needs no mesh.

    Each cycle's draws depend only on its number, so a resumed training finds the same model.
    """

    run: Collector
    _draw: Callable[[int], Array]  # gives so many fresh samples of this cycle
    _expansions: Expansions
    _reduced: CubatureModel
    _validator: Validator

    def __init__(self, collector: Collector, least_snapshots: int) -> None:
        """Begin a training. Stopping short of an earlier model's `least_snapshots` is a `FellShortError`."""
        self.run = collector
        self._least_snapshots = least_snapshots
        self._first_draw = collector.state.draws + 1
        self._required = np.random.default_rng(0).permutation(collector.sampler.required_samples())
        drawn = collector.sampler.draw(_CANDIDATES, self._first_draw)
        self._candidates = np.vstack([self._required[:_REQUIRED], drawn, self._required[_REQUIRED:]])

    def set_up(self) -> None:
        self._expansions = _checked_expansions(self.run, self._candidates)

    def collect(self) -> str | None:
        stop = self.run.collect(self._candidates)
        if stop and len(self.run.state.parameters) < self._least_snapshots:
            raise FellShortError(stop)
        return stop

    def build(self) -> Examine:
        collector = self.run
        self._draw = _drawer(collector.sampler, self._first_draw + 1 + collector.state.cycle * _DRAWS_IN_A_CYCLE)
        reduced = assemble_model(collector, self._expansions, self._draw, collector.state.tightness)

        def states(values: Array) -> Array:
            return reduced.solve(values, reduced.request(DEFAULTS, estimate=False)).states(np.arange(len(values)))

        if not len(collector.state.stability.parameters):
            collector.update(stability=survey_box(collector, states))
        surveyed = replace(reduced.trained, stability=collector.state.stability)
        self._reduced = CubatureModel(surveyed, reduced.backend, reduced.full)
        self._validator = Validator(self._reduced)
        return self._validator

    def fresh_samples(self) -> Array:
        return np.vstack([self._draw(_VALIDATED), self._required[:_REQUIRED]])

    def is_satisfied(self, validation: Validation) -> bool:
        margin = _VALIDATION_MARGIN if self.run.state.cycle < _CYCLES_WITH_MARGIN else 1
        return validation.passed(margin * self.run.tolerance)

    def is_last_cycle(self) -> bool:
        return self.run.state.cycle + 1 == _CYCLES

    def refine(self, validation: Validation) -> None:
        state = self.run.state
        aim = _VALIDATION_MARGIN * self.run.tolerance
        worst_first = np.argsort(-validation.worst, kind="stable")
        poor = validation.values[worst_first[validation.worst[worst_first] > aim / 2]]
        unsolved = poor[self.run.unseen(poor, state.pending)]
        factor = np.clip(aim / np.quantile(validation.worst, 0.99, method="higher"), *_TIGHTENING)
        self.run.update(
            pending=unsolved[: max(8, len(state.parameters) // 5)],
            cycle=state.cycle + 1,
            tightness=float(factor * state.tightness),
        )

    def finish(self, report: dict[str, Any]) -> Cubature:
        collector = self.run
        trained = replace(self._reduced.trained, output_scales=collector.state.output_scales)
        reduced = CubatureModel(trained, self._reduced.backend, self._reduced.full)
        checked = Observed.joined(self._validator.observed)
        careful = Errors.joined(self._validator.errors)
        regression = fit_regression(collector, reduced, self._draw, checked, careful)
        modes = reduced.projection.host_unknowns.layout.sizes
        report = report | {
            **{f"{name}_modes": count for name, count in modes.items()},
            "cubature_points": len(trained.cells.points),
            "quadrature_points": len(collector.model.domain),
            "mesh_free_estimate": bool(regression),
            "draws": self._first_draw + (collector.state.cycle + 1) * _DRAWS_IN_A_CYCLE,
        }
        return replace(trained, regression=regression, report=report)
