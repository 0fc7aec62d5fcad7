"""A finished model."""

import math
from dataclasses import dataclass
from typing import Any

from .._case.case import Case
from .._errors import listing
from .._types import Array
from .arrays import Bases, HyperReduction, Operators, ReducedOutput, Stability
from .mesh_survey import MeshSurvey
from .patches import Patch

FORMAT_VERSION = 3  # of the model files that this release writes


@dataclass(frozen=True, eq=False)
class Record:
    """What every model file holds."""

    case: Case
    bases: Bases
    output_scales: Array  # (outputs,): what their errors are relative to; empty if that is yet to be found
    stability: Stability
    mesh_survey: MeshSurvey
    report: dict[str, Any]
    trained_format: int  # the file format of the release that trained it. Saving it again does not change that.


@dataclass(frozen=True, eq=False)
class Trained(Record):
    """The model of an affine case."""

    operators: Operators
    hyper: HyperReduction
    outputs: dict[str, ReducedOutput]
    preconditioners: dict[str, Array]  # inverses of the saddle matrices at the mean parameter
    anchors: Array  # (anchors, m): the parameters of the blended preconditioner
    patches: tuple[Patch, ...]  # none, if they would not help


def describe_validation(validation: dict[str, Any]) -> str:
    """Return a report's validation result in words."""

    def shown(quantile: str) -> str:
        value = validation[quantile]
        return "no convergence" if value is None else f"{value:.1e}"

    return (
        f"error estimate on {validation['samples']} {validation['distribution']} samples: median {shown('median')}, "
        f"95% within {shown('p95')}, worst {shown('max')}; {validation['not_converged']} did not converge"
    )


def describe_verdict(validation: dict[str, Any]) -> str:
    """Return, in words, whether a report's validation met its tolerance."""
    if validation["passed"]:
        return "met on those samples"
    if validation.get("accurate"):
        return "met on those samples, but NOT confirmed: validation was cut short"
    return "NOT met on those samples"


def describe_mesh_error(summary: dict[str, Any] | None) -> str:
    """Return a report's survey of the mesh's error in words, with the worst outputs first."""
    if summary is None:
        return "not surveyed; training further adds that"
    worst_first = sorted(summary["largest"].items(), key=lambda item: -math.inf if item[1] is None else -item[1])
    words = (f"{name} has no limit" if error is None else f"{name} {error:.1e}" for name, error in worst_first)
    return f"{listing(words)} (the largest of {summary['samples']} samples, over each output's largest value)"


def describe_stability(summary: dict[str, Any] | None) -> str:
    """Return a report's survey of the growth rate in words."""
    if summary is None:
        return "not surveyed; that is done when a status is first asked for. Training further stores it"
    if summary["unstable_share"]:
        ranges = ", ".join(
            f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in summary["unstable_ranges"].items()
        )
        words = f"unstable for {max(summary['unstable_share'], 0.01):.0%} of mixed samples, within {ranges}"
    else:
        words = "stable at every sample surveyed"
    words += f" (the greatest of {summary['samples']} growth rates is {summary['largest_growth_rate']:.3g})"
    return f"{words}; there are several steady flows" if summary["branching"] else words
