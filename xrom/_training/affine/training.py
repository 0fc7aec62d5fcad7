"""The steps of the training loop for an affine case."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.compiled import CompiledBackend
from ..._errors import counted
from ..._full_model.errors import Errors
from ..._online.affine.outputs import Outputs
from ..._online.affine.starts import Starts
from ..._online.affine.system import sampled_system
from ..._options import DEFAULTS, REDUCED_ITERATIONS
from ..._records.arrays import HyperReduction, Operators
from ..._records.trained import Record, Trained
from ..._reduced.affine.solving import solve
from ..._reduced.settings import Settings
from ..._types import Array
from ..bases import inf_sup_constant
from ..clock import SEARCH
from ..cycles import Examine, Trainer
from ..galerkin import complete, project_output
from ..patches.cover import build_patches
from ..stability import survey_box
from ..validation import Examined, confirmed
from ..verdict import Validation
from .finish import finish
from .search import Search
from .tuning import hyper_reduce

_MARGIN = 0.5  # The bases aim at this part of the tolerance, which leaves the rest to hyper-reduction and to chance.
_ALLOWANCE = 0.12  # of the tolerance: the error that hyper-reduction may add
_CYCLES = 6


class AffineTrainer(Trainer):
    """The trainer that searches for snapshots with the growing model, interpolates the convection, and adds patches."""

    run: Search
    _operators: Operators
    _hyper: HyperReduction
    _description: dict[str, Any]  # of the hyper-reduction, for the report

    def __init__(self, search: Search, trials: Array) -> None:
        """Begin a training. `trials` (n_trial, m) are the samples of the paper's strategies."""
        self.run = search
        self._trials = trials
        self._adaptive = search.options.strategy == "adaptive"
        self._target = search.options.tol * (1 if search.by_eta else _MARGIN)
        self._allowance = _ALLOWANCE * search.options.tol
        self._cycle = 1

    def collect(self) -> str | None:
        search = self.run
        stop = search.run(self._target)
        search.save()
        before = search.state.stability
        if len(before.parameters):
            return stop

        # The survey belongs with the search, as it may find that the box has several steady flows.
        search.update(stability=survey_box(search, search.states))
        if search.state.stability.branching and not before.branching and self._adaptive:
            search.queue(search.sampler.required_samples())  # They may have passed on another branch.
            stop = search.run(self._target)
        return stop

    def build(self) -> Examine:
        search = self.run
        bases = search.state.bases
        search.report(f"{counted(len(bases.parameters), 'snapshot')}, hyper-reducing", None)
        self._operators = complete(search.model, bases, search.trial_model.operators)
        self._hyper, self._description = hyper_reduce(search, self._operators, self._trials, self._allowance)
        return _validator(search, self._operators, self._hyper)

    def fresh_samples(self) -> Array:
        drawn = self.run.draw(512 if self._adaptive else 128)
        return np.vstack([drawn, self.run.sampler.required_samples()[:512]])

    def is_satisfied(self, validation: Validation) -> bool:
        return validation.passed(self.run.tolerance) or not self._adaptive

    def is_last_cycle(self) -> bool:
        return self._cycle == _CYCLES

    def refine(self, validation: Validation) -> None:
        search = self.run
        failed = validation.worst > self._target
        search.queue(validation.values[failed], validation.worst[failed])
        self._target *= 0.9
        if self._cycle > 1 or not self._search_sees(validation.values[~(validation.worst <= search.tolerance)]):
            search.passed.clear()  # They were solved too loosely for what follows.
            search.careful = True
            self._allowance *= 0.7
        self._cycle += 1

    def _search_sees(self, missed: Array) -> bool:
        """Return whether the search's own test fails the samples that `missed`, which it chanced not to draw."""
        return bool(len(missed) and (self.run.test(missed, SEARCH).errors > self._target).all())

    def finish(self, report: dict[str, Any]) -> Trained:
        search = self.run
        bases = search.state.bases
        report = report | {
            "velocity_modes": self._operators.velocity.viscous.shape[1],
            "pressure_modes": len(bases.pressure),
            **self._description,
            "inf_sup": inf_sup_constant(search.model, bases),
        }
        return finish(search.model, search.state, self._operators, self._hyper, report)

    def quickened(self, trained: Record) -> Trained:
        assert isinstance(trained, Trained)
        patches = () if self.run.by_eta else build_patches(self.run, trained)
        sizes = [len(patch.basis) for patch in patches]
        return replace(trained, patches=patches, report=trained.report | {"patches": sizes})


def _validator(search: Search, operators: Operators, hyper: HyperReduction) -> Examine:
    """Return what solves and judges samples with a hyper-reduced model."""
    case = search.model.case
    bases = search.state.bases
    system = sampled_system(CompiledBackend(), operators, hyper)
    settings = Settings("auto", min(DEFAULTS.tol, 1e-3 * search.options.tol), REDUCED_ITERATIONS["auto"])
    forms = {name: project_output(search.model, bases, form) for name, form in search.model.forms.items()}
    outputs = Outputs(system, forms)
    _ = system.factorize, system.convection()  # This set-up is not timed.

    def examine(values: Array) -> Examined:
        start = time.perf_counter()
        weights = case.weights(values)
        starts = Starts(case.parameters, bases, values, first=search.state.stability.branching)
        x = np.asarray(solve(system, weights, settings, starts).x)
        seconds = time.perf_counter() - start
        coefficients = np.hstack([weights.boundary, x])
        pressure = np.asarray(system.pressure(system.samples(weights), x))

        def careful(rows: Array) -> Errors:
            return search.estimate(values[rows], coefficients[rows], pressure[rows], quick=False)

        errors, seconds_for_a_check = confirmed(search, search.screened(values, coefficients, pressure), careful)
        raw_outputs = np.asarray(outputs.values(weights, x))
        return Examined(errors, raw_outputs, seconds, checking_seconds=seconds_for_a_check * len(values))

    return examine
