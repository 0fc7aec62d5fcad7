"""The iterations of one full solve, and the test that ends them. A state is a velocity and a pressure, end to end."""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import norm

from .._fem.equations import Data
from .._numerics.anderson import Anderson
from .._types import Array
from .saddle import Factor, Saddle

STAGE_TOL = 1e-3  # the relative step at which a stage of the continuation counts as solved
_ROUNDING = 1e-15  # of a residual, beside the size of its terms


class Solver(Protocol):
    def solve(self, momentum: Array, continuity: Array) -> tuple[Array, Array]: ...


class Run(NamedTuple):
    """The end of some steps on one factorisation."""

    state: Array  # the solution, or else the best iterate
    converged: bool
    steps: list[float]  # each step's size, relative to the velocity
    monotone: bool  # whether the residual grew along every step, as it does where the flow is unique
    restoring: bool = False  # whether the steps did too. If not, the determinant's sign may differ from the factor's.


class Iteration:
    def __init__(self, saddle: Saddle, data: Data, tol: float, budget: int, seconds: float) -> None:
        self.equations = saddle.equations
        self.steps = 0
        self._tol = tol
        self.saddle = saddle
        self._budget = budget
        self._deadline = time.monotonic() + seconds
        self.split = self.equations.n_velocity
        self.rest = np.concatenate([data.boundary, np.zeros(self.equations.n_pressure)])
        self._own_tol = max(tol, 1e-12)
        self.report: Callable[[str], None] = lambda text: None
        tree = saddle.pattern.tree
        # A factorisation costs about as much as this many steps.
        self._steps_per_factor = np.clip(10 + tree.flops.sum() / (50 * tree.entries(symmetric=False) + 1), 16, 60)
        self.use(data)
        space = self.equations.space
        # About the size of each cell's sides, which turns its continuity rows into velocities.
        side_sizes = space.half_widths.max(axis=1) ** (space.dimension - 1) * space.girths
        self._side_sizes = np.repeat(side_sizes, self.equations.case.pressure_width)

    def use(self, data: Data) -> None:
        self.data = data
        self._target = self._tol * self.equations.rhs_norm(data)
        self._momentum_scale = self.equations.momentum_scale(data)
        self._last_step = (1e2 if data.rounding else 1e4) * self._own_tol  # A load may swamp the residual's scale.

    @property
    def exhausted(self) -> bool:
        return self.steps >= self._budget or time.monotonic() > self._deadline

    def residual(self, state: Array, inertia: float = 1.0) -> tuple[Array, Array]:
        return self.equations.residual(self.data, state[: self.split], state[self.split :], inertia)

    def factor(self, state: Array | None, *, newton: bool = True, inertia: float = 1.0) -> Factor:
        """Factorise Newton's or Picard's matrix at a `state`, or with none the Stokes matrix."""
        self.report(f"factorising, after {self.steps} steps")
        if state is None:
            return self.saddle.factor(self.data.viscosity)
        velocity = state[: self.split]
        if newton:
            return self.saddle.newton(self.data, velocity, inertia)
        return self.saddle.factor(self.data.viscosity_in(velocity), inertia * velocity)

    def creeping_flow(self) -> tuple[Array, Factor] | None:
        """Return the flow with no inertia, and the factorisation of Newton's matrix there."""
        factor = self.factor(None)
        return self.stokes_flow(factor), factor

    def stokes_flow(self, factor: Factor) -> Array:
        """Return the Stokes flow, from the factorisation of its matrix.

        That is one solve, unless the penalty's error shows: beside a hydrostatic pressure, or along a narrow gap.
        """
        state = self.step(self.rest, factor, 0.0)
        leak = norm(self.equations.continuity(state[: self.split]) / self._side_sizes)
        if leak <= 1e-5 * self.data.speed(state[: self.split]):
            return state

        def residual(rows: Array) -> tuple[Array, Array]:
            momentum, continuity = self.residual(rows[0], 0.0)
            return momentum[None], continuity[None]

        return factor.refined(residual, state[None], self.data.rounding)[0]

    def step(self, state: Array, factor: Factor, inertia: float) -> Array:
        return state - np.concatenate(factor.solve(*self.residual(state, inertia)))

    def _size(self, residual: tuple[Array, Array]) -> float:
        return float(np.hypot(norm(residual[0]), norm(residual[1])))

    def _excess(self, residual: tuple[Array, Array], state: Array) -> float:
        """Return how many times too large a residual is.

        The paper's test depends on the user's units: where viscosities or lengths are tiny, the Dirichlet rows
        dominate |b| and any flow passes. So each kind of row is also held to the size of its own terms. In other units
        one kind's rounding alone would fail that test, so it is not counted.
        """
        momentum, continuity = residual
        speed = self.data.speed(state[: self.split])
        rounding = _ROUNDING * np.hypot(self._momentum_scale, speed * self._side_sizes.max())
        sizes = np.array([self._size(residual), norm(momentum), norm(continuity / self._side_sizes)])
        targets = (
            self._target + rounding,
            10 * self._own_tol * self._momentum_scale,
            self._own_tol * speed + self.data.rounding,
        )
        return float(np.max(sizes / (np.array(targets) + np.finfo(float).tiny)))

    def classic(self, newton: bool) -> Array | None:
        """Solve by the paper's Algorithm 2, or by Newton's method, with a factorisation for every step."""
        state = self._linear_solve(self.rest, None, newton=False)
        while (size := self._size(self.residual(state))) > self._target:
            if self.exhausted or not np.isfinite(size):
                break
            state = self._linear_solve(state, state[: self.split], newton)
            self.steps += 1
        return state if size <= self._target else None

    def _linear_solve(self, state: Array, wind: Array | None, newton: bool) -> Array:
        equations = self.equations
        factor = self.factor(wind, newton=newton)
        for _ in range(3):  # Each pass gains about five digits.
            velocity = state[: self.split]
            momentum, continuity = self.residual(state, 0.0)
            if wind is not None:
                momentum += equations.momentum(velocity, wind=wind)
            if wind is not None and newton:
                momentum += equations.momentum(wind, wind=velocity - wind)
            state = state - np.concatenate(factor.solve(momentum, continuity))
        return state

    def anderson(self, state: Array, factor: Solver, inertia: float = 1.0, *, stage: bool = False) -> Run:
        """Take steps on one factorisation, while a new one would not be quicker. A `stage` is solved loosely."""
        mixer = Anderson(np, depth=10)
        steps = list[float]()
        best = state
        monotone = True
        restoring = True
        last = None
        before = None
        while True:
            residual = self.residual(state, inertia)
            speed = self.data.speed(state[: self.split])
            work = np.concatenate([residual[0], -residual[1]])  # With this sign the pressure's work cancels.
            if last is not None and steps[-1] > 10 * self._own_tol:
                monotone &= bool((state - last[0]) @ (work - last[1]) > 0)
            last = (state, work)
            # A residual can be small beside a large hydrostatic load, or a very viscous region's terms, while the
            # velocity elsewhere is still far off. So the last step must have been small too.
            excess = max(self._excess(residual, state), (steps[-1] if steps else 1) / self._last_step)
            if excess <= 1 or self.exhausted:
                return Run(state, excess <= 1, steps, monotone, restoring)
            du, dp = factor.solve(*residual)
            self.steps += 1
            steps.append(0.0 if norm(du) <= self.data.rounding else float(norm(du) / speed))
            self.report(f"step {self.steps} changes the flow by {steps[-1]:.0e}, at {inertia:.0%} of its inertia")
            if before is not None and len(steps) > 2 and steps[-2] > 1e3 * self._own_tol:
                restoring &= bool((state[: self.split] - before[0]) @ (du - before[1]) > 0)
            before = (state[: self.split], du)
            if steps[-1] <= min(steps):
                best = state
            if stage and steps[-1] < STAGE_TOL:
                return Run(state, True, steps, monotone)
            diverging = not steps[-1] <= max(1e3 * steps[0], 1e-3)
            if diverging or _too_slow(steps, steps[-1] / STAGE_TOL if stage else excess, self._steps_per_factor):
                return Run(best, False, steps, monotone)
            state = state - np.concatenate([du, dp])
            if steps[-1] > 0:  # Mixing by rounding errors would spoil the pressure.
                state = mixer.step(du[None], state[None])[0]

    def newton(
        self, state: Array, factor: Factor, inertia: float = 1.0, *, stage: bool = False, most_factors: int = 8
    ) -> Array | None:
        """Return a solution from `state`, or None. Newton's matrix is factorised again when the steps slow down."""
        failures = 0
        for factors in range(1, most_factors + 1):
            state, converged, steps, *_ = self.anderson(state, factor, inertia, stage=stage)
            if converged:
                return state
            if self.exhausted or factors == most_factors:
                break
            failures += not min(steps) < 0.5 * steps[0]
            if failures == 2 or not min(steps) < 0.5:
                break
            factor = self.factor(state, inertia=inertia)
        return None


def _too_slow(steps: list[float], excess: float, steps_per_factor: float) -> bool:
    """Return whether, at the rate of the last four steps, a new factorisation would finish sooner."""
    if len(steps) < 5:
        return False
    rate = np.divide(min(steps[-4:]), min(steps[:-4])) ** (1 / 4)
    return not (rate < 1 and excess * rate ** (steps_per_factor + 4) < 1)
