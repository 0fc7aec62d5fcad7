"""Following the steady flow that grows out of Stokes flow, as the convection is turned up.

Scaling the convection by an `inertia` from 0 to 1 is the same as dividing the viscosity and the force by it.
A stage that lands on another branch shows itself in two ways: the sign of Newton's determinant changes, or the
move does not run along the branch's tangents at its two ends. Such a stage is tried again with a shorter stride.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._types import Array
from .iteration import Iteration
from .saddle import Factor

_LEAST_STRIDE = 1e-4  # relative to the inertia reached
_LEAST_COSINE = 0.7  # between a move and each tangent
_MOST_STRETCH = 2.0  # of a move over what its first tangent foretold, and of its last tangent over the move
_NEGLIGIBLE = 1e-3  # A relative move this small cannot have left the branch.
_LEAPS = (1e-3, 1e-2, 0.05, 0.2, np.inf)  # relative strides for getting past a singular point


class _Point(NamedTuple):
    inertia: float
    state: Array
    factor: Factor  # Newton's
    sign: int
    tangent: Array  # the state's derivative by the inertia


class Branch:
    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self.branching = False  # whether another steady flow, or a singular point, was met on the way

    def follow(self, stokes: Array, factor: Factor) -> Array | None:
        """Return the state at full inertia, or None, starting from the Stokes flow and its factorisation."""
        state = self._follow_closely(stokes, factor)
        if state is None and (state := self._stride_blindly(stokes, factor)) is not None:
            self.branching = True
        return state

    def _stride_blindly(self, state: Array, factor: Factor) -> Array | None:
        """Return any state at full inertia that long strides land on, or None.

        This is for a branch that ends, as it can on too coarse a mesh.
        """
        iteration = self._iteration
        reached = 0.0
        stride = 1.0
        while stride > _LEAST_STRIDE and not iteration.exhausted:
            inertia = min(1.0, reached + stride)
            if stride < 1 or reached > 0:
                factor = iteration.newton_factor(state, inertia=inertia)
            found = iteration.newton(state, factor, inertia, stage=inertia < 1)
            if found is None:
                stride = (inertia - reached) / 3
            elif inertia == 1:
                return found
            else:
                state = found
                reached = inertia
                stride = 1.5 * stride
        return None

    def _follow_closely(self, stokes: Array, factor: Factor) -> Array | None:
        iteration = self._iteration
        here = self._point(0.0, stokes, factor, 1)
        stride = min(1.0, 1.5 / max(self._relative(here.tangent, stokes), 1e-9))
        while here.inertia < 1:
            if iteration.exhausted or stride < 1e-9:
                return None
            if stride > _LEAST_STRIDE * here.inertia:
                inertia = 1.0 if here.inertia + 1.25 * stride > 1 else here.inertia + stride
                there = self._advance(here, inertia)
                stride = (inertia - here.inertia) * (0.4 if there is None else 2.0)
            elif (there := self._leap(here)) is not None:
                stride = there.inertia - here.inertia
            else:
                return None
            here = there or here
        return iteration.newton(here.state, here.factor)

    def _relative(self, change: Array, state: Array) -> float:
        return self._iteration.data.relative_size(change, state)

    def _point(self, inertia: float, state: Array, factor: Factor, sign: int) -> _Point:
        tangent = -factor.solve(self._iteration.data.inertia_slope(state))
        return _Point(inertia, state, factor, sign, tangent)

    def _solved(self, here: _Point, inertia: float, factor: Factor, most_factors: int) -> _Point | None:
        iteration = self._iteration
        state = iteration.newton(here.state, factor, inertia, stage=True, most_factors=most_factors)
        if state is None:
            return None
        factor = iteration.newton_factor(state, inertia=inertia)
        # Newton's own steps resolve the slight asymmetry that chooses between branches. A loose solve does not.
        polished = iteration.step(state, factor, inertia)
        if not self._relative(polished - state, state) < 0.05:
            return None
        return self._point(inertia, iteration.step(polished, factor, inertia), factor, factor.determinant_sign())

    def _advance(self, here: _Point, inertia: float) -> _Point | None:
        """Return the point at this `inertia`, if it is surely on the same branch as `here`."""
        there = self._solved(here, inertia, here.factor, most_factors=2)
        if there is None:
            return None
        if there.sign != here.sign:
            self.branching = True
            return None
        layout = self._iteration.layout
        stride = inertia - here.inertia
        move = layout.velocity(there.state - here.state)
        first = layout.velocity(here.tangent)
        last = layout.velocity(there.tangent)
        if max(norm(move), stride * norm(last)) < _NEGLIGIBLE * self._iteration.data.speed(here.state):
            return there
        aligned = all(move @ tangent > _LEAST_COSINE * norm(move) * norm(tangent) for tangent in (first, last))
        even = norm(move) < _MOST_STRETCH * stride * norm(first) and stride * norm(last) < _MOST_STRETCH * norm(move)
        return there if aligned and even else None

    def _leap(self, here: _Point) -> _Point | None:
        """Return a point beyond a singular one, or None.

        Past a symmetric bifurcation the branch goes straight on. Past a fold, the nearest flow takes over.
        """
        self.branching = True
        for leap in _LEAPS:
            inertia = min(1.0, here.inertia * (1 + leap))
            there = self._solved(
                here, inertia, self._iteration.newton_factor(here.state, inertia=inertia), most_factors=8
            )
            if there is not None or inertia == 1:
                return there
        return None
