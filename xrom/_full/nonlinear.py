"""The nonlinear iterations of the full model."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._anderson import Anderson
from .._fem.equations import Data
from .._options import FULL_ITERATIONS
from .._types import Array
from .saddle import Factor, Saddle

_STEPS_PER_FACTOR = 16  # A factorisation costs about as much as this many steps.
_STAGE_TOL = 1e-3  # the relative step at which a stage of the continuation counts as solved
_LEAST_STRIDE = 1e-4


class Flow(NamedTuple):
    velocity: Array
    pressure: Array
    converged: bool
    iterations: int


class Iteration:
    """The solve of one sample."""

    def __init__(self, saddle: Saddle, data: Data, tol: float, budget: int) -> None:
        self._saddle, self._equations, self._data = saddle, saddle.equations, data
        self._budget, self._steps = budget, 0
        self._split = self._equations.n_velocity
        self._rest = np.concatenate([data.boundary, np.zeros(self._equations.n_pressure)])
        self._target = tol * self._equations.rhs_norm(data)
        self._own_tol, self._momentum_scale = max(tol, 1e-12), self._equations.momentum_scale(data)
        space = self._equations.space
        # About the size of each cell's sides, which turns its continuity rows into velocities.
        side_sizes = space.half_widths.max(axis=1) ** (space.dimension - 1)
        self._side_sizes = np.repeat(side_sizes, self._equations.case.pressure_width)

    def _residual(self, state: Array, inertia: float = 1.0) -> tuple[Array, Array]:
        return self._equations.residual(self._data, state[: self._split], state[self._split :], inertia)

    def _size(self, residual: tuple[Array, Array]) -> float:
        return float(np.hypot(norm(residual[0]), norm(residual[1])))

    def _excess(self, residual: tuple[Array, Array], state: Array) -> float:
        """How many times too large the residual is.

        The paper's test depends on the user's units: where viscosities or lengths are tiny, the Dirichlet rows
        dominate |b| and any flow passes. So each kind of row is also held to the size of its own terms.
        """
        sizes = np.array([self._size(residual), norm(residual[0]), norm(residual[1] / self._side_sizes)])
        targets = (
            self._target,
            10 * self._own_tol * self._momentum_scale,
            self._own_tol * self._data.speed(state[: self._split]),
        )
        return float(np.max(sizes / (np.array(targets) + np.finfo(float).tiny)))

    def _result(self, state: Array, converged: bool) -> Flow:
        state = state if converged else np.full_like(state, np.nan)
        velocity, pressure = state[: self._split], self._equations.normalize(state[self._split :])
        return Flow(velocity, pressure, converged, self._steps)

    def failed(self) -> Flow:
        return self._result(self._rest, False)

    def _factor(self, state: Array | None, newton: bool = False, inertia: float = 1.0) -> Factor:
        wind = None if state is None else inertia * state[: self._split]
        return self._saddle.factor(self._data.viscosity, wind, newton)

    def classic(self, newton: bool) -> Flow:
        """Algorithm 2, or Newton's method in its place: one factorisation for every step."""
        state = self._linear_solve(self._rest, None, False)
        while (size := self._size(self._residual(state))) > self._target:
            if self._steps == self._budget or not np.isfinite(size):
                break
            state = self._linear_solve(state, state[: self._split], newton)
            self._steps += 1
        return self._result(state, size <= self._target)

    def _linear_solve(self, state: Array, wind: Array | None, newton: bool) -> Array:
        equations, factor = self._equations, self._factor(wind, newton)
        for _ in range(3):  # Each pass gains about five digits.
            velocity = state[: self._split]
            momentum, continuity = self._residual(state, 0.0)
            if wind is not None:
                momentum += equations.momentum(velocity, wind=wind)
            if wind is not None and newton:
                momentum += equations.momentum(wind, wind=velocity - wind)
            state = state - np.concatenate(factor.solve(momentum * equations.free, continuity))
        return state

    def fast(self, guess: Array | None = None) -> Flow:
        """Anderson steps on as few factorisations as possible; failing that, continuation from Stokes flow."""
        if guess is not None:
            state, converged = self._attempt(guess, self._factor(guess, True), 1.0)
            if converged:
                return self._result(state, True)
        factor: Factor | None = self._factor(None)
        assert factor is not None
        solved = self._rest - np.concatenate(factor.solve(*self._residual(self._rest, 0.0)))
        # Scaling the convection by `inertia` is the same as dividing the viscosity and the force by it.
        reached, stride = 0.0, 1.0
        while stride > _LEAST_STRIDE and self._steps < self._budget:
            inertia = min(1.0, reached + stride)
            state, converged = self._attempt(solved, factor or self._factor(solved, True, inertia), inertia)
            factor = None
            if converged and inertia == 1:
                return self._result(state, True)
            if converged:
                solved, reached, stride = state, inertia, 1.5 * stride
            else:
                stride = (inertia - reached) / 3
        return self.failed()

    def _attempt(self, state: Array, factor: Factor, inertia: float) -> tuple[Array, bool]:
        """Iterate from `state`, and factorise Newton's matrix again whenever that is quicker than going on."""
        failures = 0
        for _ in range(8):
            mixer, steps, best = Anderson(np, depth=10), list[float](), state
            while True:
                residual = self._residual(state, inertia)
                # A residual can be small beside a large hydrostatic load, or a very viscous region's terms, while the
                # velocity elsewhere is still far off. So the last step must have been small too.
                excess = max(self._excess(residual, state), (steps[-1] if steps else 1) / (1e4 * self._own_tol))
                if excess <= 1:
                    return state, True
                if self._steps >= self._budget:
                    return state, False
                du, dp = factor.solve(*residual)
                self._steps += 1
                steps.append(float(norm(du) / self._data.speed(state[: self._split])) if du.any() else 0.0)
                if steps[-1] <= min(steps):
                    best = state
                if inertia < 1 and steps[-1] < _STAGE_TOL:
                    return state, True
                if not steps[-1] <= 1e3 * steps[0] or _too_slow(
                    steps, excess if inertia == 1 else steps[-1] / _STAGE_TOL
                ):
                    break
                state = mixer.step(du[None], (state - np.concatenate([du, dp]))[None])[0]
            failures += not min(steps) < 0.5 * steps[0]
            if failures == 2 or not min(steps) < 0.5:
                break
            state, factor = best, self._factor(best, True, inertia)
        return state, False


def _too_slow(steps: list[float], excess: float) -> bool:
    """Whether, at the rate of the last four steps, a new factorisation would finish sooner."""
    if len(steps) < 5:
        return False
    rate = np.divide(min(steps[-4:]), min(steps[:-4])) ** (1 / 4)
    return not (rate < 1 and excess * rate ** (_STEPS_PER_FACTOR + 4) < 1)


def solve_flow(
    saddle: Saddle, data: Data, tol: float, method: str = "auto", budget: int = 0, guess: Array | None = None
) -> Flow:
    """Solve one sample in at most `budget` steps. `guess` is a velocity and a pressure, end to end."""
    with np.errstate(all="ignore"):
        iteration = Iteration(saddle, data, tol, budget or FULL_ITERATIONS[method])
        try:
            if data.viscosity.min() > 0:
                return iteration.fast(guess) if method == "auto" else iteration.classic(method == "newton")
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
        return iteration.failed()
