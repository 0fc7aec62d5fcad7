"""The iterations of one full solve: Anderson's method on one factorisation, and Newton's method around that."""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._fem.data import Data
from .._fem.equations import Linearization
from .._fem.transport_data import TransportData
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import StalledError
from .._types import Array
from .convergence import Convergence, ConvergenceOfSteps, Monotonicity, work_signs
from .factor import Factor
from .saddle import Saddle

STAGE_TOL = 1e-3  # the relative step at which a stage of the continuation counts as solved
_TIGHT_LEAK = 1e-5  # of the speed. One solve that leaks no more has found the Stokes flow.
_LINEAR_PASSES = 3  # Each gains about five digits, or two if it is iterative.
_LOOSEST = 0.02
_LOOSEST_WITH_A_LOAD = 1e-4
_TIGHTEST = 1e-4
_SETTLING_STEPS = 8
_MOST_STALLS = 3
_LONGEST_STEP = 3.0  # times the flow
_CONTRACTION = 0.8  # Newton's method has failed if a step is not below this share of the last.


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
        self.saddle = saddle.for_one_solve()
        self.layout = data.layout
        self.steps = 0
        self.shift = 0.0  # times the mass matrix is added to each matrix. It steadies a mode that is neutral.
        self.report: Callable[[str], None] = lambda text: None
        self.on_factor: Callable[[Factor], None] = lambda factor: None
        self._tol = tol
        self._budget = budget
        self._deadline = time.monotonic() + seconds
        self._work_signs = work_signs(data.layout)
        self.stalls = list[str]()  # why the iterative solver gave up, each time that it did
        self.use(data)

    def use(self, data: Data) -> None:
        """Solve for these `data` from now on, and judge residuals by their scales."""
        self.data = data
        kind = ConvergenceOfSteps if isinstance(data, TransportData) else Convergence
        self.convergence = kind(data, self._tol)

    @property
    def exhausted(self) -> bool:
        """Whether the steps, the time or the patience with stalls has run out."""
        return self.steps >= self._budget or len(self.stalls) >= _MOST_STALLS or time.monotonic() > self._deadline

    def factor(self, linearization: Linearization) -> Factor:
        """Factorise a linearisation, and say so."""
        if not self.saddle.is_iterative:
            self.report(f"factorising, after {self.steps} steps")
        factor = self.saddle.factor(linearization, self.shift)
        self.on_factor(factor)
        return factor.roughly(self.loosest)

    @property
    def loosest(self) -> float:
        """The largest share of a residual that an iterative solve may leave. A pressure may balance most of a load."""
        return _LOOSEST_WITH_A_LOAD if self.data.rounding else _LOOSEST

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
        if self.saddle.is_iterative:
            return self._to_three_digits(state, factor)
        continuity = data.equations.continuity(self.layout.velocity(state))
        if self.convergence.leak(continuity) <= _TIGHT_LEAK * data.speed(state):
            return state
        return factor.refined(lambda states: data.residual(states[0], inertia=0.0)[None], state[None], data.rounding)[0]

    def _to_three_digits(self, stokes: Array, factor: Factor) -> Array:
        """Return the Stokes flow as well as a stage is solved, or to rounding if it is at rest."""
        for _ in range(_SETTLING_STEPS):
            step = factor.solve(self.data.residual(stokes, inertia=0.0))
            stokes = stokes - step
            if not self.data.step_size(step, stokes) > 10 * STAGE_TOL:
                break
        return stokes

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

    def plain_newton(
        self, state: Array, inertia: float = 1.0, tol: float | None = None, most_steps: float = np.inf
    ) -> Array | None:
        """Return the flow that Newton's method finds with a new matrix at each step, or None.

        It ends at a relative step of `tol`, or else of the solve's own tolerance.
        """
        last_step = self.steps + most_steps
        while self.steps < last_step and not self.exhausted:
            step = self.newton_factor(state, inertia).solve(self.data.residual(state, inertia))
            state = state - step
            self.steps += 1
            size = self.data.step_size(step, state)
            if not size > (tol or 100 * self.convergence.own_tol):
                return state if np.isfinite(size) else None
        return None

    def anderson(self, state: Array, factor: Solver, inertia: float = 1.0, *, stage: bool = False) -> Run:
        """Take steps on one factorisation, while a new one would not be quicker. A `stage` is solved loosely."""
        mixer = Anderson(np, depth=10)
        tol = self.convergence.own_tol
        sizes = list[float]()
        comparable = self.data.comparable(state)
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
            size = self.data.step_size(step, state)
            sizes.append(size)
            self._count(size, inertia)
            telling = len(sizes) > 2 and last_size > 1e3 * tol
            restoring.record(comparable(state), comparable(step), judged=telling)

            if size <= min(sizes):
                best = state
            if stage and size < STAGE_TOL:
                return Run(state, True, sizes, monotone.holds)
            diverging = not size <= max(1e3 * sizes[0], 1e-3)
            if diverging or self._too_slow(sizes, size / STAGE_TOL if stage else excess):
                return Run(best, False, sizes, monotone.holds)

            state = state - step
            if size > 0:  # Mixing by rounding errors would spoil the pressure.
                state = mixer.step(comparable(step)[None], state[None])[0]

    def _inexact_newton(self, state: Array, inertia: float, *, stage: bool) -> Run:
        """Take Newton's steps while they shrink, each solved iteratively and no better than is of use."""
        sizes = list[float]()
        while True:
            residual = self.data.residual(state, inertia)
            last_size = sizes[-1] if sizes else 1.0
            excess = self.convergence.excess(state, residual, last_size)
            if excess <= 1 or self.exhausted:
                return Run(state, excess <= 1, sizes, monotone=False)

            # A step leaves an error of about its square, whatever is spent on it.
            accuracy = min(max(0.3 * last_size, 0.3 / excess, _TIGHTEST), self.loosest)
            try:
                step = self.newton_factor(state, inertia).roughly(accuracy).solve(residual)
            except StalledError as error:
                self.stalls.append(str(error))
                return Run(state, False, sizes, monotone=False)
            size = self.data.step_size(step, state - step)
            self._count(size, inertia)
            is_astray = bool(sizes) and not size <= max(_CONTRACTION * last_size, _TIGHTEST)
            sizes.append(size)
            if is_astray or not size <= _LONGEST_STEP:
                return Run(state, False, sizes, monotone=False)
            state = state - step
            if stage and size < STAGE_TOL**0.5:
                return Run(state, True, sizes, monotone=False)

    def run(self, state: Array, factor: Factor, inertia: float, *, stage: bool) -> Run:
        """Take the steps that suit the solver. An iterative one gains nothing by keeping a matrix."""
        if self.saddle.is_iterative:
            return self._inexact_newton(state, inertia, stage=stage)
        return self.anderson(state, factor, inertia, stage=stage)

    def _count(self, size: float, inertia: float) -> None:
        self.steps += 1
        self.report(f"step {self.steps} changes the flow by {size:.0e}, at {inertia:.0%} of its inertia")

    def _too_slow(self, sizes: list[float], excess: float) -> bool:
        """Return whether, at the rate of the last four steps, a new factorisation would remove the `excess` sooner."""
        if len(sizes) < 5:
            return False
        gain = np.divide(min(sizes[-4:]), min(sizes[:-4]))
        rate = gain ** (1 / 4)
        return not (rate < 1 and excess * rate ** (self.saddle.steps_for_a_factor + 4) < 1)

    def newton(
        self, state: Array, factor: Factor, inertia: float = 1.0, *, stage: bool = False, most_factors: int = 8
    ) -> Array | None:
        """Return a solution from `state`, or None. Newton's matrix is factorised again when the steps slow down."""
        failures = 0
        for factors in range(1, most_factors + 1):
            run = self.run(state, factor, inertia, stage=stage)
            if run.converged:
                return run.state
            if self.exhausted or factors == most_factors or self.saddle.is_iterative:
                break
            if not min(run.steps) < 0.5 * run.steps[0]:
                failures += 1
            if failures == 2 or not min(run.steps) < 0.5:
                break
            state = run.state
            factor = self.newton_factor(state, inertia)
        return None
