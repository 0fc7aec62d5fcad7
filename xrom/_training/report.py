"""What every kind of training says of its result."""

from dataclasses import asdict
from typing import Any

from .advice import describe_stop
from .campaign import Campaign
from .stability import stability_summary
from .validation import Validation


def training_report(campaign: Campaign, validation: Validation, stop: str | None, distribution: str) -> dict[str, Any]:
    case = campaign.model.case
    state = campaign.state
    return {
        "options": asdict(campaign.options),
        "snapshots": len(state.parameters),
        "validation": validation.summary(list(case.outputs), campaign.tolerance) | {"distribution": distribution},
        "stability": stability_summary(case, state.stability),
        "stopped_early": stop and describe_stop(stop, campaign.options),
        "failed_solves": state.failures,
        "memory_estimate": campaign.memory(len(state.parameters)) / 1e9,
        "draws": state.draws,
        "full_solve_seconds": sum(state.full_seconds),
    }
