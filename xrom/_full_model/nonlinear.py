"""One full solve, by the method that was asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._fem.equations import Data, Equations
from .._numerics.direct.solver import SingularError
from .._options import DEFAULTS, FULL_ITERATIONS
from .._types import Array
from .anchors import Anchor, Borrowed
from .branch import Branch
from .iteration import Iteration
from .saddle import Saddle
from .shear import ShearIteration


class FullTask(NamedTuple):
    point: Array  # the parameters
    tol: float = DEFAULTS.tol
    method: str = DEFAULTS.method
    max_iterations: int | None = None
    guess: Array | None = None  # a velocity near the answer, and perhaps its pressure after it
    any_branch: bool = False  # whether to accept whichever flow is near the guess
    seconds: float = np.inf  # after which to give up
    near: tuple[Array, Array] | None = None  # the parameters and velocity of a flow whose factorisation may serve
    report: Callable[[str], None] | None = None  # is told what is going on


class Flow(NamedTuple):
    velocity: Array
    pressure: Array
    converged: bool
    iterations: int
    branching: bool  # whether the solve met signs of several steady flows


def failed_flow(equations: Equations) -> Flow:
    return Flow(np.full(equations.n_velocity, np.nan), np.full(equations.n_pressure, np.nan), False, 0, False)


def solve_flow(saddle: Saddle, data: Data, task: FullTask, nearby_anchor: Anchor | None = None) -> Flow:
    with np.errstate(all="ignore"):
        kind = Iteration if data.law is None else ShearIteration
        iteration = kind(saddle, data, task.tol, task.max_iterations or FULL_ITERATIONS[task.method], task.seconds)
        iteration.report = task.report or iteration.report
        state = None
        branch = Branch(iteration)
        try:
            if data.viscosity.min() > 0 and task.method == "auto":
                state = _automatic(iteration, branch, task, nearby_anchor)
            elif data.viscosity.min() > 0:
                state = iteration.classic(newton=task.method == "newton")
        except SingularError:
            state = None
    velocity, pressure = np.split(np.nan * iteration.rest if state is None else state, [iteration.split])
    return Flow(
        velocity=velocity,
        pressure=saddle.equations.normalize(pressure),
        converged=state is not None,
        iterations=iteration.steps,
        branching=branch.branching,
    )


def _automatic(iteration: Iteration, branch: Branch, task: FullTask, nearby_anchor: Anchor | None) -> Array | None:
    """Solve by Anderson steps on one factorisation where that is safe, and otherwise by following the branch."""
    if task.guess is not None:
        start = np.concatenate([task.guess, iteration.rest[len(task.guess) :]])  # The first step finds the pressure.
        if not iteration.equations.case.affine:
            start[: iteration.split] = iteration.data.conformed(start[: iteration.split])
            iteration.use(iteration.data.at(start[: iteration.split]))
        if nearby_anchor is not None:
            run = iteration.anderson(start, Borrowed(nearby_anchor, iteration.data))
            if run.converged and run.restoring:
                return run.state
        factor = iteration.factor(start)
        if iteration.data.rounding:  # Beside a hydrostatic pressure, that step would spoil the velocity.
            for _ in range(2):
                start[iteration.split :] = iteration.step(start, factor, 1.0)[iteration.split :]
        if task.any_branch:
            return iteration.newton(start, factor)
        branch.branching = factor.determinant_sign() < 0
        if not branch.branching and (state := iteration.newton(start, factor, most_factors=2)) is not None:
            return state
    if (creeping := iteration.creeping_flow()) is None:
        return None
    stokes, factor = creeping
    run = iteration.anderson(stokes, factor)
    if run.converged and run.monotone:
        return run.state
    return branch.follow(stokes, factor)
