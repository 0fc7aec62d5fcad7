"""The steps of the training loop for a case that is not affine."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._case.sampling import Sampler, without_repeats
from ..._errors import warn
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._numerics.direct.solver import SingularError, StalledError
from ..._options import DEFAULTS
from ..._records.cubature import Cubature, Expansions
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.model import CubatureModel
from ..._runtime.memory import check_fits
from ..._types import Array
from ..checkpoint import Snapshots
from ..clock import CUBATURE
from ..cycles import Examine, Trainer, why_not_enough
from ..stability import survey_box
from ..stages import REDUCING, SNAPSHOTS
from ..validation import validate
from ..verdict import Validation
from .assembly import made_quick
from .bases import remainders
from .box import check_folds, check_probes
from .draft import REMAINDER, Draft
from .expansions import expand
from .regression import fit_regression
from .screen import Screen
from .snapshots import Collector, at_rest
from .validator import Observed, Validator, observe
from .weights import MOSTLY_SOLVED, WeightFitter

_CANDIDATES = 4096
_VALIDATED = 512
_REQUIRED = 128  # The most of the box's vertices, or of the user's own samples, that are tried before any others.
_TRIED = 192  # samples on which the bases are tried
_TRIAL_MARGIN = 0.65  # of the tolerance
_MOSTLY_IN_A_TRIAL = 0.98  # of its samples must be within that margin
_CYCLES = 8
_GROWTH = 0.4  # the share of the snapshots that a cycle may add
_BESIDE = 0.01  # of the way to the box's middle
_BLAMELESS = 0.6  # Bases whose own error is below this share of the model's are not its fault.
_LEAST_ADDED = 6
_AIM = 0.7  # of that margin: the error that a cycle expects to leave
_TIGHTENING = (0.2, 0.7)  # the least and the greatest factor by which a cycle tightens the tolerances
_VALIDATION_MARGIN = 0.75  # of the tolerance. An estimate near the tolerance sends its sample to the slow, careful one.
_MOSTLY = 0.985  # of the samples must be within that margin
_CYCLES_WITH_MARGIN = 4
_DRAWS_IN_A_CYCLE = 1000


class _Poor(NamedTuple):
    """The samples at which a model did worst."""

    values: Array
    worst: Array  # their relative errors


def _drawer(sampler: Sampler, first: int) -> Callable[[int], Array]:
    numbers = itertools.count(first)
    return lambda count: sampler.draw(count, next(numbers))


def _has_margin(trial: Validation, tol: float) -> bool:
    """Return whether the bases leave enough of the tolerance to the weights. A trial's samples are the unusual ones."""
    return bool(trial.worst.max() <= tol and np.mean(trial.worst <= _TRIAL_MARGIN * tol) >= _MOSTLY_IN_A_TRIAL)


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

    Each cycle's draws depend only on its number, so a resumed training takes up the cycle that it was in.
    """

    run: Collector
    _draw: Callable[[int], Array]  # gives so many fresh samples of this cycle
    _expansions: Expansions
    _draft: Draft
    _fitter: WeightFitter | None
    _reduced: CubatureModel
    _validator: Validator

    def __init__(self, collector: Collector, inherited: int) -> None:
        """Begin a training, of whose first snapshots so many are `inherited` from an earlier model."""
        self.run = collector
        self._inherited = inherited
        self._screen: Screen | None = None
        self._poor: _Poor | None = None  # in the last cycle
        self._keeps_bases = False  # whether this cycle only improves the weights
        self._first_draw = collector.state.draws + 1
        self._required = np.random.default_rng(0).permutation(collector.sampler.required_samples())
        drawn = collector.sampler.draw(_CANDIDATES, self._first_draw)
        self._candidates = np.vstack([self._required[:_REQUIRED], drawn, self._required[_REQUIRED:]])

    def set_up(self) -> None:
        self._expansions = _checked_expansions(self.run, self._candidates)

    def _new_draft(self) -> None:
        """Build the bases of the snapshots so far, and prepare to fit their weights if that can be done."""
        collector = self.run
        self._draw = _drawer(collector.sampler, self._first_draw + 1 + collector.state.cycle * _DRAWS_IN_A_CYCLE)
        # In a fluid at rest the velocity is only rounding, which no fit or adjoint could follow.
        is_moving = not at_rest(collector.model, collector.state.snapshots)
        if self._screen is None and is_moving and collector.clock.left(CUBATURE) > 0:
            try:
                self._screen = Screen(collector, self._draw(512))
            except StalledError as error:
                warn(f"No adjoints were found, so the model's answers will be slow. {error}")
            except SingularError:
                pass
        self._draft = Draft(collector, self._expansions, self._screen, self._draw)
        can_fit = self._screen is not None and collector.clock.left(CUBATURE) > 0
        self._fitter = WeightFitter(self._draft) if can_fit else None

    def _trial(self) -> Validation | None:
        """Return how the draft's bases do with no hyper-reduction, or None if that cannot be found."""
        fitter = self._fitter
        while fitter is not None and not fitter.is_hopeless and fitter.improve():
            if fitter.model is not None and fitter.solved_share >= MOSTLY_SOLVED:
                unusual, _ = fitter.telling_solutions(fitter.model, _TRIED)
                values = without_repeats(np.vstack([unusual.values, self._required[:_REQUIRED]]))
                return validate(self.run, values, partial(self._draft.try_bases, fitter.model))
        return None

    def _tighten(self, poor: _Poor) -> None:
        """Make the bases finer if some `poor` samples' errors were large for what those left out of their flows."""
        state = self.run.state
        is_snapshot = (poor.values[:, None] == state.parameters).all(axis=2)
        samples, snapshots = np.nonzero(is_snapshot)
        factor = _TIGHTENING[1]
        if len(samples):
            left_out = remainders(self._draft.projection, Snapshots(*(part[snapshots] for part in state.snapshots)))
            amplification = np.median(relative(poor.worst[samples], left_out))
            factor = _AIM * _TRIAL_MARGIN / (amplification * REMAINDER * state.tightness)

        # With no new snapshot, only finer bases can help.
        most = 1.0 if len(state.parameters) > len(self._draft.projection.bases.parameters) else _TIGHTENING[1]
        self.run.update(tightness=float(np.clip(factor, _TIGHTENING[0], most) * state.tightness))

    def collect(self) -> str | None:
        """Take snapshots until their bases pass a trial, which costs far less than finishing a model does."""
        collector = self.run
        while not self._keeps_bases:
            collector.report.begin(SNAPSHOTS)
            stop = collector.collect(self._candidates)
            collector.report.begin(REDUCING)
            if self._poor is not None:
                self._tighten(self._poor)
            self._new_draft()
            if stop or collector.state.cycle + 2 >= _CYCLES or collector.exhausted():
                return stop
            trial = self._trial()

            if trial is None or not trial.whole or _has_margin(trial, collector.tolerance):
                break
            collector.report.repeat_because(why_not_enough(trial, collector.tolerance))
            self._queue_the_worst(trial)
        return None

    def _fitted(self) -> CubatureModel:
        """Return the draft's model on a few points, or on all of them if no few will do or time runs out."""
        fitter = self._fitter
        while fitter is not None and not (fitter.is_accurate or fitter.is_hopeless) and fitter.improve():
            pass
        if fitter is None or fitter.model is None or not fitter.is_usable:
            return self._draft.model_with_every_point()
        return fitter.model

    def build(self) -> Examine:
        collector = self.run
        draft = self._draft
        reduced = made_quick(draft, self._fitted())

        def states(values: Array) -> Array:
            return reduced.solve(values, reduced.request(DEFAULTS, estimate=False)).states(np.arange(len(values)))

        if not len(collector.state.stability.parameters):
            collector.update(stability=survey_box(collector, states))
        self._reduced = draft.model_of(replace(reduced.trained, stability=collector.state.stability))
        self._validator = Validator(draft, self._reduced)
        return self._validator

    def fresh_samples(self) -> Array:
        return np.vstack([self._draw(_VALIDATED), self._required[:_REQUIRED]])

    def is_satisfied(self, validation: Validation) -> bool:
        tol = self.run.tolerance
        has_margin = np.mean(validation.worst <= _VALIDATION_MARGIN * tol) >= _MOSTLY
        return validation.passed(tol) and bool(has_margin or self.run.state.cycle >= _CYCLES_WITH_MARGIN)

    def is_last_cycle(self) -> bool:
        return self.run.state.cycle + 1 == _CYCLES

    def refine(self, validation: Validation) -> None:
        """Begin another cycle: with better weights if the bases are not at fault, and otherwise with new snapshots."""
        tol = self.run.tolerance
        fitter = self._fitter
        failed = validation.values[validation.worst > _VALIDATION_MARGIN * tol]
        self._keeps_bases = False
        if fitter is not None and self._reduced.trained.weights.size and not fitter.is_hopeless:
            scales = self.run.state.output_scales
            of_bases = self._draft.try_bases(self._reduced, failed).errors.worst(scales)
            of_model = self._validator.screened(observe(self._reduced, failed, route=1)).worst(scales)
            self._keeps_bases = bool(np.mean(~(of_bases > _BLAMELESS * of_model)) > 0.5)

        if fitter is not None and self._keeps_bases:
            fitter.demand_more()
            self.run.update(cycle=self.run.state.cycle + 1)
        else:
            self._queue_the_worst(validation)

    def _queue_the_worst(self, validation: Validation) -> None:
        """Begin a cycle with snapshots at the samples that did worst."""
        state = self.run.state
        aim = _TRIAL_MARGIN * self.run.tolerance
        wanted = max(_LEAST_ADDED, int(_GROWTH * len(state.parameters)))
        worst_first = np.argsort(-validation.worst, kind="stable")
        poor = worst_first[validation.worst[worst_first] > aim / 2]
        self._poor = _Poor(validation.values[poor[:wanted]], validation.worst[poor[:wanted]])

        # An earlier model's snapshot is only as good as that model. A new one is taken beside it.
        parameters = self.run.model.case.parameters
        values = validation.values[poor]
        beside = parameters.from_unit(0.5 + (1 - _BESIDE) * (parameters.spread(values) - 0.5), logarithmic=True)
        is_inherited = (values[:, None] == state.parameters[: self._inherited]).all(axis=2).any(axis=1)
        values = np.where(is_inherited[:, None], beside, values)
        new = self.run.unseen(values, state.pending)
        # A snapshot mends the samples near it too, so the worst that are far apart are taken.
        merits = validation.worst[poor[new]].clip(max=1)
        chosen = parameters.farthest(values[new], taken=values[:0], count=wanted, weights=merits)
        self.run.update(pending=values[new][chosen], cycle=state.cycle + 1)

    def finish(self, report: dict[str, Any]) -> Cubature:
        collector = self.run
        trained = replace(self._reduced.trained, output_scales=collector.state.output_scales)
        reduced = self._draft.model_of(trained)
        checked = Observed.joined(self._validator.observed)
        careful = Errors.joined(self._validator.errors)
        regression = fit_regression(self._draft, self._fitter, reduced, checked, careful)
        modes = reduced.projection.host_unknowns.layout.sizes
        report = report | {
            **{f"{name}_modes": count for name, count in modes.items()},
            "cubature_points": len(trained.cells.points),
            "quadrature_points": len(collector.model.domain),
            "mesh_free_estimate": bool(regression),
            "draws": self._first_draw + (collector.state.cycle + 1) * _DRAWS_IN_A_CYCLE,
        }
        return replace(trained, regression=regression, report=report)
