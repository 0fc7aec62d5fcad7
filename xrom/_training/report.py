"""What every kind of training says of its result."""

from dataclasses import asdict
from typing import Any

from .advice import describe_stop
from .run import TrainingRun
from .stability import stability_summary
from .verdict import Validation


def training_report(
    training: TrainingRun, validation: Validation, stop: str | None, distribution: str
) -> dict[str, Any]:
    """Return the part of a model's report that does not depend on its kind."""
    case = training.model.case
    state = training.state
    return {
        "options": asdict(training.options),
        "snapshots": len(state.parameters),
        "validation": validation.summary(case, training.tolerance) | {"distribution": distribution},
        "stability": stability_summary(case, state.stability),
        "stopped_early": stop and describe_stop(stop, training.options),
        "failed_solves": state.failures,
        "memory_estimate": training.memory(len(state.parameters)) / 1e9,
        "draws": state.draws,
        "full_solve_seconds": sum(state.full_seconds) + state.derivative_seconds,
    }
