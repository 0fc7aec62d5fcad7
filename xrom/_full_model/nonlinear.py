"""One full solve, by the method that was asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._case.unknowns import StateLayout
from .._fem.data import Data
from .._numerics.direct.solver import SingularError
from .._options import DEFAULTS, FULL_ITERATIONS
from .._paper.full_picard import solve_by_picard
from .._types import Array
from .borrowing import Borrowed, KnownFlow
from .branch import Branch
from .iteration import Iteration
from .saddle import Saddle
from .shear import ShearIteration


class FullTask(NamedTuple):
    """What one full solve is asked to do."""

    point: Array  # the parameters
    tol: float = DEFAULTS.tol
    method: str = DEFAULTS.method
    max_iterations: int | None = None
    guess: Array | None = None  # a state near the answer. Its pressure may be left at zero.
    any_branch: bool = False  # whether to accept whichever flow is near the guess
    seconds: float = np.inf  # after which to give up
    near: tuple[Array, Array] | None = None  # the parameters and the state of a flow whose factorisation may serve
    report: Callable[[str], None] | None = None  # is told what is going on


class Flow(NamedTuple):
    """The result of one full solve."""

    state: Array  # NaN unless it converged
    converged: bool
    iterations: int
    branching: bool  # whether the solve met signs of several steady flows


def failed_flow(layout: StateLayout, iterations: int = 0, *, branching: bool = False) -> Flow:
    """Return the result of a solve that found no flow."""
    return Flow(np.full(layout.size, np.nan), converged=False, iterations=iterations, branching=branching)


def solve_flow(saddle: Saddle, data: Data, task: FullTask, nearby: KnownFlow | None = None) -> Flow:
    """Solve for one sample's flow. The factorisation of a `nearby` is tried before any new one is made."""
    if not data.viscosity.min() > 0:
        return failed_flow(data.layout)
    kind = Iteration if data.law is None else ShearIteration
    budget = task.max_iterations or FULL_ITERATIONS[task.method]
    with np.errstate(all="ignore"):
        iteration = kind(saddle, data, task.tol, budget, task.seconds)
        iteration.report = task.report or iteration.report
        branch = Branch(iteration)
        try:
            if task.method == "auto":
                state = _automatic(iteration, branch, task, nearby)
            else:
                state = solve_by_picard(iteration, newton=task.method == "newton")
        except SingularError:
            state = None
    if state is None:
        return failed_flow(data.layout, iteration.steps, branching=branch.branching)
    state = data.equations.normalized(state)
    return Flow(state, converged=True, iterations=iteration.steps, branching=branch.branching)


def _automatic(iteration: Iteration, branch: Branch, task: FullTask, nearby: KnownFlow | None) -> Array | None:
    """Solve by Anderson steps on one factorisation where that is safe, and otherwise by following the branch."""
    if task.guess is not None:
        state = _from_guess(iteration, branch, task.guess, nearby, any_branch=task.any_branch)
        if state is not None or task.any_branch:
            return state
    creeping = iteration.creeping_flow()
    if creeping is None:
        return None
    stokes, factor = creeping
    run = iteration.anderson(stokes, factor)
    if run.converged and run.monotone:
        return run.state
    return branch.follow(stokes, factor)


def _from_guess(
    iteration: Iteration, branch: Branch, guess: Array, nearby: KnownFlow | None, *, any_branch: bool
) -> Array | None:
    """Return the flow near a `guess`, or None. Unless `any_branch` will do, it must seem to be on the right one."""
    layout = iteration.layout
    start = guess.copy()
    if not iteration.data.equations.case.affine:  # A reduced flow meets such boundary conditions only nearly.
        start = iteration.data.conformed(start)
        iteration.use(iteration.data.at(start))
    if nearby is not None:
        run = iteration.anderson(start, Borrowed(nearby, iteration.data))
        if run.converged and run.restoring:
            return run.state
    factor = iteration.newton_factor(start)
    if iteration.data.rounding:  # A step that had to find a hydrostatic pressure would spoil the velocity.
        for _ in range(2):
            layout.pressure(start)[...] = layout.pressure(iteration.step(start, factor, inertia=1.0))
    if any_branch:
        return iteration.newton(start, factor)
    branch.branching = factor.determinant_sign() < 0
    return None if branch.branching else iteration.newton(start, factor, most_factors=2)
