"""Solving a block of samples and judging each: the step that sweeps and statistics share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._model import ReducedModel, check_model
from .._online.solve import Settings
from .._solution import Solution
from .._types import Array

OK = "ok"


@dataclass(frozen=True)
class Request:
    settings: Settings
    max_error: float
    estimate: bool
    fallback: bool
    hyper_reduction: bool
    extrapolate: bool

    @staticmethod
    def checked(
        rom: ReducedModel,
        *,
        estimate: bool = True,
        fallback: bool = False,
        max_error: float | None = None,
        tol: float = 1e-8,
        method: str = "auto",
        linear_solver: str = "direct",
        preconditioner: str | None = None,
        max_iterations: int | None = None,
        hyper_reduction: bool = True,
        extrapolate: bool = False,
    ) -> "Request":
        check_model(rom)
        settings = Settings.checked(rom._backend.precision, method, tol, max_iterations, linear_solver, preconditioner)
        return Request(settings, rom._limit(max_error), estimate, fallback, hyper_reduction, extrapolate)


class Assessment(NamedTuple):
    status: list[str]
    estimates: Array  # (B,); NaN where there is none
    outputs: Array  # (B, outputs); NaN where there are none
    solved: Array  # (B,)
    full: Array  # (B,): solved by the full model


def assess(rom: ReducedModel, request: Request, values: Array, faults: dict[int, str]) -> tuple[Assessment, Solution]:
    """`faults` are those already known of some rows. Also returns the flows of the rows that were solved."""
    count, faults = len(values), rom.problem._faults(values, request.extrapolate) | faults
    rows = np.delete(np.arange(count), list(faults))
    flows = rom._solve(values[rows], request.settings, request.hyper_reduction)
    errors = flows.error_estimate() if request.estimate else np.full(len(rows), np.nan)
    if request.fallback:
        flows = rom._fall_back(flows, ~flows.converged | (errors > request.max_error), request.settings.tol)
        if request.estimate:
            errors[flows.used_full_model] = flows[flows.used_full_model].error_estimate()
    status, estimates = [OK] * count, np.full(count, np.nan)
    outputs, solved, full = (np.full((count, len(rom.problem.output_names)), np.nan), *np.zeros((2, count), dtype=bool))
    estimates[rows], outputs[rows], full[rows] = errors, flows._fields.outputs(), flows.used_full_model
    solved[rows] = flows.converged & np.isfinite(outputs[rows]).all(axis=1)
    for row in np.flatnonzero(solved & ~full & ~(estimates <= request.max_error)) if request.estimate else ():
        status[row] = f"error estimate above {request.max_error:g}"
    for row in np.flatnonzero(~solved):
        status[row] = faults.get(int(row), "not converged")
    return Assessment(status, estimates, outputs, solved, full), flows[solved[rows]]
