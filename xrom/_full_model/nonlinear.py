"""One full solve, by the method that was asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._case.unknowns import SWIRL, StateLayout
from .._fem.data import Data
from .._fem.transport_data import TransportData
from .._numerics.direct.solver import SingularError, StalledError
from .._options import DEFAULTS, FULL_ITERATIONS
from .._paper.full_picard import solve_by_picard
from .._types import Array
from .borrowing import Borrowed, KnownFlow
from .branch import Branch
from .factor import Factor
from .iteration import STAGE_TOL, Iteration
from .passive import solve_scalars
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
    on_factor: Callable[[Factor], None] | None = None  # is given each factorisation that is made


class Flow(NamedTuple):
    """The result of one full solve."""

    state: Array  # NaN unless it converged
    converged: bool
    iterations: int
    branching: bool  # whether the solve met signs of several steady flows
    linear_iterations: int = 0  # of the iterative solver
    why_not: str = ""  # why it did not converge, if the iterative solver stalled


def failed_flow(layout: StateLayout, iterations: int = 0, *, branching: bool = False) -> Flow:
    """Return the result of a solve that found no flow."""
    return Flow(np.full(layout.size, np.nan), converged=False, iterations=iterations, branching=branching)


def solve_flow(saddle: Saddle, data: Data, task: FullTask, nearby: KnownFlow | None = None) -> Flow:
    """Solve for one sample's flow. The factorisation of a `nearby` is tried before any new one is made."""
    if not data.viscosity.min() > 0:
        return failed_flow(data.layout)
    with np.errstate(all="ignore"):
        iteration = _iteration(saddle, data.without_passive_scalars(), task)
        branch = Branch(iteration)
        try:
            state = _by_its_method(iteration, branch, task, nearby)
            if state is not None and isinstance(data, TransportData):
                state = with_passive_scalars(data, state, iteration.convergence.own_tol)
        except StalledError as error:
            iteration.stalls.append(str(error))
            state = None
        except SingularError:
            state = None
    if state is None:
        flow = failed_flow(data.layout, iteration.steps, branching=branch.branching)
        flow = flow._replace(why_not=iteration.stalls[-1]) if iteration.stalls else flow
    else:
        state = data.equations.normalized(state)
        flow = Flow(state, converged=True, iterations=iteration.steps, branching=branch.branching)
    return flow._replace(linear_iterations=iteration.saddle.linear_steps)


def _iteration(saddle: Saddle, data: Data, task: FullTask) -> Iteration:
    kind = Iteration if data.law is None else ShearIteration
    iteration = kind(saddle, data, task.tol, task.max_iterations or FULL_ITERATIONS[task.method], task.seconds)
    iteration.report = task.report or iteration.report
    iteration.on_factor = task.on_factor or iteration.on_factor
    return iteration


def with_passive_scalars(data: TransportData, state: Array, tol: float) -> Array | None:
    """Return a solved flow with its passive scalars too, or None if they have no steady state or it is not physical."""
    found = solve_scalars(data, data.conformed(state), data.equations.case.coupling.passive_groups, tol)
    if found is None or not data.has_positive_diffusivities(found):
        return None
    return found if not data.active or data.at(found).viscosity.min() > 0 else None


def _creeping_flow(iteration: Iteration, task: FullTask) -> tuple[Array, Factor] | None:
    """Return the flow with no inertia, which its scalars do not act on, and Newton's matrix there; or None."""
    data = iteration.data
    if not isinstance(data, TransportData):
        return iteration.creeping_flow()
    alone = data.flow_alone(np.zeros(data.layout.size), inertia=0.0)
    creeping = _iteration(iteration.saddle, alone, task._replace(on_factor=None)).creeping_flow()
    if creeping is None:
        return None
    groups = [tuple(name for name in data.solved if (name == SWIRL) == is_swirl) for is_swirl in (True, False)]
    state = solve_scalars(data, data.conformed(creeping[0]), filter(None, groups), STAGE_TOL**2, inertia=0.0)
    if state is None:
        return None
    iteration.use(data.at(state))
    if data.law is not None and SWIRL in data.solved:  # The swirl's shear changes the viscosity of the rest.
        state = iteration.newton(state, iteration.newton_factor(state, inertia=0.0), inertia=0.0, stage=True)
    return None if state is None else (state, iteration.newton_factor(state, inertia=0.0))


def _by_its_method(iteration: Iteration, branch: Branch, task: FullTask, nearby: KnownFlow | None) -> Array | None:
    if task.method == "auto":
        return _automatic(iteration, branch, task, nearby)
    if not isinstance(iteration.data, TransportData):
        return solve_by_picard(iteration, newton=task.method == "newton")
    creeping = _creeping_flow(iteration, task)
    return None if creeping is None else iteration.plain_newton(creeping[0])


def _automatic(iteration: Iteration, branch: Branch, task: FullTask, nearby: KnownFlow | None) -> Array | None:
    """Solve by Anderson steps on one factorisation where that is safe, and otherwise by following the branch."""
    if task.guess is not None:
        state = _from_guess(iteration, branch, task.guess, nearby, any_branch=task.any_branch)
        if state is not None or task.any_branch:
            return state
    creeping = _creeping_flow(iteration, task)
    if creeping is None:
        return None
    stokes, factor = creeping
    # Nothing so cheap shows that a flow with active scalars is unique, and an iterative solver keeps no matrix.
    if isinstance(iteration.data, TransportData) or iteration.saddle.is_iterative:
        return branch.follow(stokes, factor)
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
    if nearby is not None and not isinstance(iteration.data, TransportData):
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
