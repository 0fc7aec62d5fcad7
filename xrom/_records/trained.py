"""A finished model."""

from dataclasses import dataclass
from typing import Any

from .._case.case import Case
from .._types import Array
from .arrays import Bases, HyperReduction, Operators, ReducedOutput


@dataclass(frozen=True, eq=False)
class Trained:
    """All that a model file holds."""

    case: Case
    bases: Bases
    operators: Operators
    hyper: HyperReduction
    outputs: dict[str, ReducedOutput]
    preconditioners: dict[str, Array]  # inverses of the saddle matrices at the mean parameter
    anchors: Array  # (anchors, m): the parameters of the blended preconditioner
    report: dict[str, Any]


def describe_validation(validation: dict[str, Any]) -> str:
    """A report's validation result, in words."""

    def shown(quantile: str) -> str:
        value = validation[quantile]
        return "no convergence" if value is None else f"{value:.1e}"

    return (
        f"error estimate on {validation['samples']} {validation['distribution']} samples: median {shown('median')}, "
        f"95% within {shown('p95')}, worst {shown('max')}; {validation['not_converged']} did not converge"
    )
