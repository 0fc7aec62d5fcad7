"""The offline stage from end to end: search, survey, hyper-reduce, validate, and go round again if need be."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._errors import counted
from ..._online.outputs import Outputs
from ..._online.solve import Settings, solve
from ..._online.starts import Starts
from ..._online.system import sampled_system
from ..._options import DEFAULTS, REDUCED_ITERATIONS
from ..._records.arrays import HyperReduction, Operators
from ..._types import Array
from ..bases import inf_sup_constant
from ..ending import Built
from ..galerkin import complete, project_output
from ..patches.cover import build_patches
from ..report import training_report
from ..stability import survey_box
from ..validation import Examined, validate
from .finish import finish
from .search import Search
from .tuning import hyper_reduce

_MARGIN = 0.5  # The bases aim at this part of the tolerance, which leaves the rest to hyper-reduction and to chance.
_ALLOWANCE = 0.12
_CYCLES = 6


def _search_and_survey(search: Search, target: float) -> str | None:
    stop = search.run(target)
    search.save()
    before = search.state.stability
    if not len(before.parameters):
        search.update(stability=survey_box(search, search.velocities))
        if search.state.stability.branching and not before.branching and search.options.strategy == "adaptive":
            search.queue(search.sampler.required_samples())  # They may have passed on another branch.
            stop = search.run(target)
    return stop


def _validator(search: Search, operators: Operators, hyper: HyperReduction) -> Callable[[Array], Examined]:
    case = search.model.case
    bases = search.state.bases
    system = sampled_system(NumPyBackend(), operators, hyper)
    settings = Settings("auto", min(DEFAULTS.tol, 1e-3 * search.options.tol), REDUCED_ITERATIONS["auto"])
    outputs = Outputs(
        system, {name: project_output(search.model, bases, form) for name, form in search.model.forms.items()}
    )
    _ = system.factorize, system.convection()  # This set-up is not timed.

    def examine(values: Array) -> Examined:
        start = time.perf_counter()
        weights = case.weights(values)
        starts = Starts(case.parameters, bases, values, first=search.state.stability.branching)
        x = solve(system, weights, settings, starts).x
        seconds = time.perf_counter() - start
        coefficients = np.hstack([weights.boundary, x])
        pressure = system.pressure(system.samples(weights), x)
        return Examined(
            errors=search.estimate(values, coefficients, pressure, quick=False),
            raw_outputs=outputs.values(weights, x) if case.outputs else np.zeros((len(x), 0)),
            seconds=seconds,
        )

    return examine


def run(search: Search, trials: Array, distribution: str) -> Built:
    options = search.options
    tol = search.tolerance
    adaptive = options.strategy == "adaptive"
    target = options.tol * (1 if search.by_eta else _MARGIN)
    allowance = _ALLOWANCE * options.tol
    for cycle in range(1, _CYCLES + 1):
        stop = _search_and_survey(search, target)
        bases = search.state.bases
        search.report(f"{counted(len(bases.parameters), 'snapshot')}, hyper-reducing", None)
        operators = complete(search.model, bases, search.trial_model.operators)
        hyper, description = hyper_reduce(search, operators, trials, allowance)
        search.report(f"{counted(len(bases.parameters), 'snapshot')}, validating", None)
        values = np.vstack([search.draw(512 if adaptive else 128), search.sampler.required_samples()[:512]])
        validation = validate(search, values, _validator(search, operators, hyper))
        if not validation.whole:
            stop = stop or "time"
        if validation.passed(tol) or stop or not adaptive:
            break
        stop = search.exhausted() or ("cycles" if cycle == _CYCLES else None)
        if stop:
            break
        search.passed.clear()  # They were solved too loosely for what follows.
        failed = validation.worst > target
        search.queue(validation.values[failed], validation.worst[failed])
        target = 0.9 * target
        allowance = 0.7 * allowance
        search.careful = True
    report = training_report(search, validation, stop, distribution) | {
        "velocity_modes": operators.velocity.viscous.shape[1],
        "pressure_modes": len(bases.pressure),
        **description,
        "inf_sup": inf_sup_constant(search.model, bases),
    }
    trained = finish(search.model, search.state, operators, hyper, report)
    if not search.by_eta:
        trained = replace(trained, patches=build_patches(search, trained))
    report["patches"] = [len(patch.basis) for patch in trained.patches]
    return Built(trained, validation, stop)
