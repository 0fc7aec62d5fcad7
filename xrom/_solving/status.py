"""The one place that decides each sample's status, and which samples go to the full model."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .flows import Flows, solve_in_full
from .reduced import Reduced, Request

OK = "ok"
NOT_CONVERGED = "not converged"


class Judged(NamedTuple):
    flows: Flows
    status: Array  # (B,) of text
    estimates: Array  # (B,); NaN where there is none


def judge(flows: Flows, request: Request) -> Judged:
    status, estimates = np.full(len(flows), OK, dtype=object), np.full(len(flows), np.nan)
    if request.estimate:
        estimates = flows.error_estimate()
        accurate = flows.used_full_model | (estimates <= request.max_error)
        status[~accurate] = f"error estimate above {request.max_error:g}"
    status[~flows.converged] = NOT_CONVERGED
    return Judged(flows, status, estimates)


def answer(reduced: Reduced, values: Array, request: Request) -> Judged:
    """Solve and judge. If asked to, solve in full whatever is not ok."""
    flows, status, estimates = judge(reduced.solve(values, request), request)
    doubtful = status != OK
    if request.fallback and doubtful.any():
        full = judge(solve_in_full(reduced.full, values[doubtful], request.settings.tol), request)
        flows = flows.with_full_solves(doubtful, full.flows)
        status[doubtful], estimates[doubtful] = full.status, full.estimates
    return Judged(flows, status, estimates)
