"""Asking the full model, at a few samples, whether the flow is stable. The highest Reynolds numbers come first."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.sampling import CHECKING, Sampler
from .._full_model.model import FullModel
from .._full_model.nonlinear import FullTask
from .._full_model.spectrum import PLAINLY_STABLE, rough_growth_rate, typical_rate
from .._records.arrays import Stability
from .._runtime.threads import slices
from .._types import Array

_MOST_SAMPLES = 6
_FROM_STOKES_FLOW = 2
_OTHER_FLOW = 0.02  # a relative difference in velocity

ReducedStates = Callable[[Array], Array]
"""Gives the reduced model's states at some parameters, or NaN where it fails. They need no pressure."""


class Question(NamedTuple):
    """A sample whose growth rate is wanted."""

    point: Array
    state: Array  # the reduced model's
    from_stokes_flow: bool  # whether to find the flow without that guess
    seconds: float


class Finding(NamedTuple):
    """The full model's answer to a `Question`."""

    point: Array
    growth_rate: float  # NaN if the flow or its rate was not found
    scaled_rate: float
    reynolds: float
    branching: bool


Ask = Callable[[list[Question]], Iterable[Finding]]


def reynolds_number(model: FullModel, point: Array, state: Array) -> float:
    """Return a flow's Reynolds number on the domain's width, as a root mean square over the domain."""
    if not np.isfinite(state).all():
        return np.nan
    data = model.data(point).at(state)
    space = data.equations.space
    at_nodes = norm(data.layout.whole_velocity(state).reshape(-1, space.n_nodes), axis=0)
    speeds = at_nodes[space.connectivity].mean(axis=0)
    local = speeds * space.width / data.viscosity.mean(axis=0)
    return float(np.sqrt(np.average(local**2, weights=space.volume.sum(axis=0))))


def examine(model: FullModel, question: Question) -> Finding:
    """Solve the full model at one sample, and return its growth rate. This is a task for a pool."""
    point = question.point
    deadline = time.monotonic() + question.seconds
    guess = question.state if np.isfinite(question.state).all() else None
    flow = model.solve(FullTask(point, guess=None if question.from_stokes_flow else guess, seconds=question.seconds))
    if not flow.converged:
        return Finding(point, np.nan, np.nan, 0.0, flow.branching)
    data = model.data(point).at(flow.state)
    branching = flow.branching
    if guess is not None and not branching and not data.is_near(guess, flow.state, _OTHER_FLOW):
        # Is the guess poor, or is it another flow?
        other = model.solve(FullTask(point, guess=guess, any_branch=True, seconds=deadline - time.monotonic()))
        branching = other.converged and not data.is_near(other.state, flow.state, _OTHER_FLOW)
    rate = rough_growth_rate(model.saddle_of(data), data, flow.state, deadline - time.monotonic())
    scaled_rate = rate / typical_rate(data, flow.state)
    return Finding(point, rate, scaled_rate, reynolds_number(model, point, flow.state), branching)


def likeliest_unstable(model: FullModel, states: ReducedStates) -> Array:
    """Return a few samples of high Reynolds number that are far apart: (samples, m)."""
    parameters = model.case.parameters
    sampler = Sampler(model.case, "mixed", 0, stream=CHECKING)
    values = np.vstack([sampler.required_samples()[:72], sampler.draw(24, 2)])
    reynolds = np.empty(len(values))
    for chunk in slices(len(values), 32):
        flows = zip(values[chunk], states(values[chunk]), strict=True)
        reynolds[chunk] = [reynolds_number(model, point, state) for point, state in flows]
    # Where the reduced model fails, the flow is likely to be hard.
    reynolds = np.nan_to_num(reynolds, nan=np.nan_to_num(reynolds).max()) + np.finfo(float).tiny
    count = min(2 + len(parameters.names), _MOST_SAMPLES)
    return values[parameters.farthest(values, taken=values[:0], count=count, weights=reynolds)]


def first_findings(
    model: FullModel, states: ReducedStates, ask: Ask, branching: bool, seconds: Callable[[], float]
) -> list[Finding]:
    """Return the growth rates at the likeliest unstable samples, two at a time, while `seconds` are left."""
    values = likeliest_unstable(model, states)
    findings = list[Finding]()
    for chunk in slices(len(values), 2):
        from_stokes_flow = branching or len(findings) < _FROM_STOKES_FLOW
        flows = zip(values[chunk], states(values[chunk]), strict=True)
        findings += ask([Question(point, state, from_stokes_flow, seconds()) for point, state in flows])
        branching = branching or any(finding.branching for finding in findings)
        if seconds() <= 0:
            break
    return findings


def summarize(model: FullModel, findings: list[Finding], branching: bool) -> Stability:
    """Return the survey that some `findings` make, without any interpolation between them."""
    known = [finding for finding in findings if np.isfinite(finding.growth_rate)]
    branching = branching or any(finding.branching for finding in findings)
    plain = all(finding.scaled_rate < PLAINLY_STABLE for finding in findings)
    return Stability(
        parameters=np.array([finding.point for finding in known]).reshape(-1, len(model.case.parameters.names)),
        growth_rates=np.array([finding.growth_rate for finding in known]),
        scaled_rates=np.array([finding.scaled_rate for finding in known]),
        length_scales=np.zeros(0),
        reynolds=max((finding.reynolds for finding in known), default=0.0),
        everywhere=plain and not branching,
        branching=branching,
    )
