"""The iterations of one full solve: Anderson's method on one factorisation, and Newton's method around that."""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import norm

from .._fem.data import Data
from .._fem.equations import Linearization
from .._numerics.anderson import Anderson
from .._types import Array
from .convergence import Convergence, Monotonicity, work_signs
from .saddle import Factor, Saddle

STAGE_TOL = 1e-3  # the relative step at which a stage of the continuation counts as solved
_TIGHT_LEAK = 1e-5  # of the speed. One solve that leaks no more has found the Stokes flow.
_LINEAR_PASSES = 3  # Each gains about five digits.


class Solver(Protocol):
    """A factorisation, or what stands in for one."""

    def solve(self, residual: Array) -> Array: ...


class Run(NamedTuple):
    """The end of some steps on one factorisation."""

    state: Array  # the solution, or else the best iterate
    converged: bool
    steps: list[float]  # each step's size, relative to the velocity
    monotone: bool  # whether the residual grew along every step, as it does where the flow is unique
    restoring: bool = False  # whether the steps did too. If not, the determinant's sign may differ from the factor's.


class Iteration:
    """One full solve in progress: its data, its test of convergence, and what is left of its steps and its time."""

    def __init__(self, saddle: Saddle, data: Data, tol: float, budget: int, seconds: float) -> None:
        self.saddle = saddle
        self.layout = data.layout
        self.steps = 0
        self.report: Callable[[str], None] = lambda text: None
        self._tol = tol
        self._budget = budget
        self._deadline = time.monotonic() + seconds
        self._work_signs = work_signs(data.layout)
        tree = saddle.pattern.tree
        flops_for_each_entry = tree.flops.sum() / (tree.entries(symmetric=False) + 1)
        self._steps_per_factor = np.clip(10 + flops_for_each_entry / 50, 16, 60)  # what a factorisation costs
        self.use(data)

    def use(self, data: Data) -> None:
        """Solve for these `data` from now on, and judge residuals by their scales."""
        self.data = data
        self.convergence = Convergence(data, self._tol)

    @property
    def exhausted(self) -> bool:
        """Whether the steps or the time have run out."""
        return self.steps >= self._budget or time.monotonic() > self._deadline

    def factor(self, linearization: Linearization) -> Factor:
        """Factorise a linearisation, and say so."""
        self.report(f"factorising, after {self.steps} steps")
        return self.saddle.factor(linearization)

    def newton_factor(self, state: Array, inertia: float = 1.0) -> Factor:
        """Factorise Newton's matrix at a flow."""
        return self.factor(self.data.linearization(state, inertia))

    def step(self, state: Array, factor: Factor, inertia: float) -> Array:
        """Return a flow after one step on a factorisation."""
        return state - factor.solve(self.data.residual(state, inertia))

    def creeping_flow(self) -> tuple[Array, Factor] | None:
        """Return the flow with no inertia and the factorisation of Newton's matrix there, or None if there is none."""
        factor = self.factor(self.data.stokes_linearization())
        return self.stokes_flow(factor), factor

    def stokes_flow(self, factor: Factor) -> Array:
        """Return the Stokes flow, from the factorisation of its matrix.

        That is one solve, unless the penalty's error shows: beside a hydrostatic pressure, or along a narrow gap.
        """
        data = self.data
        state = self.step(data.at_rest(), factor, inertia=0.0)
        continuity = data.equations.continuity(self.layout.velocity(state))
        if self.convergence.leak(continuity) <= _TIGHT_LEAK * data.speed(state):
            return state
        return factor.refined(lambda states: data.residual(states[0], inertia=0.0)[None], state[None], data.rounding)[0]

    def stokes_start(self) -> Array:
        """Return the flow that the paper's Algorithm 2 starts from, which is the Stokes flow."""
        state = self.data.at_rest()
        residual = self.data.residual(state, inertia=0.0)
        return state - self.solve_exactly(self.data.stokes_linearization(), residual)

    def solve_exactly(self, linearization: Linearization, residual: Array) -> Array:
        """Return the solution of the linearised equations for a `residual`, with the penalty's error taken out."""
        factor = self.factor(linearization)
        solution = factor.solve(residual)
        for _ in range(_LINEAR_PASSES - 1):
            solution += factor.solve(residual - self.data.residual_slope(linearization, solution))
        return solution

    @property
    def target(self) -> float:
        """The norm of the residual at which the paper's Algorithm 2 ends."""
        return self.convergence.papers_target

    def residual(self, state: Array) -> Array:
        """Return a flow's residual at full inertia."""
        return self.data.residual(state)

    def correction(self, state: Array, residual: Array, *, newton: bool) -> Array:
        """Return one of Picard's or Newton's corrections, on a new factorisation. It counts as a step."""
        self.steps += 1
        return self.solve_exactly(self.data.linearization(state, newton=newton), residual)

    def step_size(self, step: Array, state: Array) -> float:
        """Return the size of a `step`, relative to the flow's speed. It is 0 if it is no more than rounding."""
        if norm(self.layout.velocity(step)) <= self.data.rounding:
            return 0.0
        return self.data.relative_size(step, state)

    def anderson(self, state: Array, factor: Solver, inertia: float = 1.0, *, stage: bool = False) -> Run:
        """Take steps on one factorisation, while a new one would not be quicker. A `stage` is solved loosely."""
        mixer = Anderson(np, depth=10)
        tol = self.convergence.own_tol
        sizes = list[float]()
        best = state
        monotone = Monotonicity()
        restoring = Monotonicity()
        while True:
            residual = self.data.residual(state, inertia)
            last_size = sizes[-1] if sizes else 1.0
            monotone.record(state, self._work_signs * residual, judged=last_size > 10 * tol)
            excess = self.convergence.excess(state, residual, last_size)
            if excess <= 1 or self.exhausted:
                return Run(state, excess <= 1, sizes, monotone.holds, restoring.holds)

            step = factor.solve(residual)
            size = self.step_size(step, state)
            sizes.append(size)
            self.steps += 1
            self.report(f"step {self.steps} changes the flow by {size:.0e}, at {inertia:.0%} of its inertia")
            velocity_step = self.layout.velocity(step)
            telling = len(sizes) > 2 and last_size > 1e3 * tol
            restoring.record(self.layout.velocity(state), velocity_step, judged=telling)

            if size <= min(sizes):
                best = state
            if stage and size < STAGE_TOL:
                return Run(state, True, sizes, monotone.holds)
            diverging = not size <= max(1e3 * sizes[0], 1e-3)
            if diverging or self._too_slow(sizes, size / STAGE_TOL if stage else excess):
                return Run(best, False, sizes, monotone.holds)

            state = state - step
            if size > 0:  # Mixing by rounding errors would spoil the pressure.
                state = mixer.step(velocity_step[None], state[None])[0]

    def _too_slow(self, sizes: list[float], excess: float) -> bool:
        """Return whether, at the rate of the last four steps, a new factorisation would remove the `excess` sooner."""
        if len(sizes) < 5:
            return False
        gain = np.divide(min(sizes[-4:]), min(sizes[:-4]))
        rate = gain ** (1 / 4)
        return not (rate < 1 and excess * rate ** (self._steps_per_factor + 4) < 1)

    def newton(
        self, state: Array, factor: Factor, inertia: float = 1.0, *, stage: bool = False, most_factors: int = 8
    ) -> Array | None:
        """Return a solution from `state`, or None. Newton's matrix is factorised again when the steps slow down."""
        failures = 0
        for factors in range(1, most_factors + 1):
            run = self.anderson(state, factor, inertia, stage=stage)
            if run.converged:
                return run.state
            if self.exhausted or factors == most_factors:
                break
            if not min(run.steps) < 0.5 * run.steps[0]:
                failures += 1
            if failures == 2 or not min(run.steps) < 0.5:
                break
            state = run.state
            factor = self.newton_factor(state, inertia)
        return None
