"""When a full solve has converged, and whether its steps show signs of other steady flows."""

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import StateLayout
from .._fem.data import Data
from .._types import Array

_ROUNDING = 1e-15  # of a residual, beside the size of its terms
_LEAST_TOL = 1e-12  # for each kind of row
_STEP_OVER_TOL = 10  # What is left after a step is a small part of it.
_LEAST_STEP = 1e-10


class Convergence:
    """The test that ends a full solve.

    The paper's test, |residual| <= tol |b|, depends on the user's units: where viscosities or lengths are tiny, the
    Dirichlet rows dominate |b| and any flow passes. So each kind of row is also held to the size of its own terms.
    """

    def __init__(self, data: Data, tol: float) -> None:
        self._data = data
        self.own_tol = max(tol, _LEAST_TOL)
        self.papers_target = tol * data.rhs_norm()
        self._momentum_scale = data.momentum_scale()
        self._last_step = (1e2 if data.rounding else 1e4) * self.own_tol  # A load may swamp the residual's scale.
        space = data.equations.space
        # About the size of each cell's sides, which turns its continuity rows into velocities.
        side_sizes = space.half_widths.max(axis=1) ** (space.dimension - 1) * space.girths
        self._side_sizes = np.repeat(side_sizes, data.equations.case.pressure_width)

    def leak(self, continuity: Array) -> float:
        """Return the norm of the velocities through the cells' sides that would explain these `continuity` rows."""
        return float(norm(continuity / self._side_sizes))

    def excess(self, state: Array, residual: Array, last_step: float) -> float:
        """Return how many times too far a flow is from having converged. `last_step` is relative to its speed.

        A residual can be small beside a large hydrostatic load, or a very viscous region's terms, while the velocity
        elsewhere is still far off. So the last step must have been small too.
        """
        data = self._data
        speed = data.speed(state)
        tiny = np.finfo(float).tiny
        # In some units one kind of row would fail the paper's test by rounding alone, so that is allowed for.
        rounding = _ROUNDING * np.hypot(self._momentum_scale, speed * self._side_sizes.max())
        # So might the momentum rows, behind an obstacle that takes far more pressure than the open flow does.
        of_pressure = _ROUNDING * norm(data.layout.pressure(state) * self._side_sizes)
        ratios = [
            norm(residual) / (self.papers_target + rounding + of_pressure + tiny),
            norm(data.layout.velocity(residual)) / (10 * self.own_tol * self._momentum_scale + of_pressure + tiny),
            self.leak(data.layout.pressure(residual)) / (self.own_tol * speed + data.rounding + tiny),
            last_step / self._last_step,
        ]
        return float(np.max(ratios))


class ConvergenceOfSteps(Convergence):
    """The test where scalars act on the flow. Their rows have other units, so it goes by the steps and the leak."""

    def excess(self, state: Array, residual: Array, last_step: float) -> float:
        data = self._data
        tol = max(_STEP_OVER_TOL * self.own_tol, _LEAST_STEP)
        leak = self.leak(data.layout.pressure(residual)) / (
            tol * data.speed(state) + data.rounding + np.finfo(float).tiny
        )
        return float(np.max([last_step / tol, leak]))


class Monotonicity:
    """Whether a map has grown along each move of its argument: (x' - x) . (f(x') - f(x)) > 0."""

    def __init__(self) -> None:
        self.holds = True
        self._last: tuple[Array, Array] | None = None

    def record(self, argument: Array, value: Array, *, judged: bool) -> None:
        """Take in the map's next `value`. A move that is lost in rounding should not be `judged`."""
        if judged and self._last is not None:
            last_argument, last_value = self._last
            self.holds &= bool((argument - last_argument) @ (value - last_value) > 0)
        self._last = (argument, value)


def work_signs(layout: StateLayout) -> Array:
    """Return the signs (size,) that turn a residual into forces whose work on a change leaves the multipliers out."""
    signs = {name: -1.0 if unknown.multiplier else 1.0 for name, unknown in layout.unknowns.items()}
    return layout.repeated(layout.table(signs))
