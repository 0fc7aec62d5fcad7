"""The offline stage from end to end: search, survey, hyper-reduce, validate, and go round again if need be."""

from dataclasses import asdict, replace

import numpy as np

from .._records.trained import Trained
from .._types import Array
from .advice import advise, describe_stop
from .bases import inf_sup_constant
from .finish import finish
from .galerkin import complete
from .patchwork import build_patches
from .search import Search
from .stability import stability_summary, survey_box
from .tuning import hyper_reduce
from .validation import validate

_MARGIN = 0.5  # The bases aim at this part of the tolerance, which leaves the rest to hyper-reduction and to chance.
_ALLOWANCE = 0.12
_CYCLES = 6


def _search_and_survey(search: Search, target: float) -> str | None:
    stop = search.run(target)
    search.save()
    before = search.state.stability
    if not len(before.parameters):
        search.update(stability=survey_box(search))
        if search.state.stability.branching and not before.branching and search.options.strategy == "adaptive":
            search.queue(search.sampler.required_samples())  # They may have passed on another branch.
            stop = search.run(target)
    return stop


def run(search: Search, trials: Array, distribution: str) -> Trained:
    options, case, tol = search.options, search.model.case, search.tolerance
    adaptive = options.strategy == "adaptive"
    target, allowance = options.tol * (1 if search.by_eta else _MARGIN), _ALLOWANCE * options.tol
    for cycle in range(1, _CYCLES + 1):
        stop = _search_and_survey(search, target)
        bases = search.state.bases
        search.report(f"{len(bases.parameters)} snapshots, hyper-reducing", None)
        operators = complete(search.model, bases, search.trial_model.operators)
        hyper, description = hyper_reduce(search, operators, trials, allowance)
        search.report(f"{len(bases.parameters)} snapshots, validating", None)
        values = np.vstack([search.draw(512 if adaptive else 128), search.sampler.required_samples()[:512]])
        validation = validate(search, operators, hyper, values)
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
        target, allowance, search.careful = 0.9 * target, 0.7 * allowance, True
    full_seconds = search.state.full_seconds
    report = {
        "options": asdict(options),
        "snapshots": len(bases.parameters),
        "velocity_modes": operators.velocity.viscous.shape[1],
        "pressure_modes": len(bases.pressure),
        **description,
        "inf_sup": inf_sup_constant(search.model, bases),
        "validation": validation.summary(list(case.outputs), tol) | {"distribution": distribution},
        "stability": stability_summary(case, search.state.stability),
        "stopped_early": stop and describe_stop(stop, options),
        "failed_solves": search.state.failures,
        "draws": search.state.draws,
        "full_solve_seconds": sum(full_seconds),
        "speedup": float(np.median(full_seconds)) / validation.seconds if full_seconds else None,
    }
    trained = finish(search.model, search.state, operators, hyper, report)
    if not search.by_eta:
        trained = replace(trained, patches=build_patches(search, trained))
    report["patches"] = [len(patch.basis) for patch in trained.patches]
    report["training_seconds"] = search.clock.elapsed()
    advise(report, stop, options, case.parameters)
    return trained
