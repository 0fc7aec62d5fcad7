"""Following the steady flow that grows out of Stokes flow, as the convection is turned up.

Scaling the convection by an `inertia` from 0 to 1 is the same as dividing the viscosity and the force by it.
A stage that lands on another branch shows itself in two ways: the sign of Newton's determinant changes, or the
move does not run along the branch's tangents at its two ends. Such a stage is tried again with a shorter stride.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._numerics.continuation import Strides, follow_one
from .._types import Array
from .factor import Factor
from .iteration import Iteration
from .onset import first_rolls, slid_to_rest

_CLOSE_STRIDES = Strides(growth=2.0, shrinkage=0.4, least=1e-9, least_share=1e-4)
_BLIND_STRIDES = Strides(growth=1.5, shrinkage=1 / 3, least=1e-4)
_FIRST_MOVE = 1.5  # times the speed: the most that the first stride may change the flow, by its tangent
_FIRST_ITERATIVE_MOVE = 0.5  # A stage that fails costs an iterative solver more.
_MOST_POLISHING = 0.05  # A stage whose next Newton step is larger than this share of the speed was not solved.
_LEAST_COSINE = 0.7  # between a move and each tangent
_MOST_STRETCH = 2.0  # of a move over what its first tangent foretold, and of its last tangent over the move
_NEGLIGIBLE = 1e-3  # A relative move this small cannot have left the branch.
_LEAPS = (1e-3, 1e-2, 0.05, 0.2, np.inf)  # relative strides for getting past a singular point


class _Point(NamedTuple):
    """A steady flow on the branch."""

    inertia: float
    state: Array
    factor: Factor  # Newton's
    sign: Callable[[], int]  # gives its determinant's, which takes an iterative solver some work
    tangent: Array  # the state's derivative by the inertia


class Branch:
    """The way from Stokes flow to the flow at full inertia, in one full solve."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self.branching = False  # whether another steady flow, or a singular point, was met on the way

    def follow(self, stokes: Array, factor: Factor) -> Array | None:
        """Return the state at full inertia, or None, starting from the Stokes flow and its factorisation."""
        state = self._follow_closely(stokes, factor)
        if state is None:
            state = self._stride_blindly(stokes, factor)
            self.branching |= state is not None
        return state

    def _may_go_on(self) -> bool:
        return not self._iteration.exhausted

    def _stride_blindly(self, stokes: Array, stokes_factor: Factor) -> Array | None:
        """Return any state at full inertia that long strides land on, or None.

        This is for a branch that ends, as it can on too coarse a mesh.
        """
        iteration = self._iteration
        state = stokes

        def advance(inertia: float) -> bool:
            nonlocal state
            all_the_way = state is stokes and inertia == 1
            factor = stokes_factor if all_the_way else iteration.newton_factor(state, inertia)
            found = iteration.newton(state, factor, inertia, stage=inertia < 1)
            state = state if found is None else found
            return found is not None

        return state if follow_one(advance, self._may_go_on, _BLIND_STRIDES) else None

    def _follow_closely(self, stokes: Array, factor: Factor) -> Array | None:
        """Return the state at full inertia on the branch itself, or None. It leaps over any singular points."""
        iteration = self._iteration
        here = self._point(0.0, stokes, factor, sign=lambda: 1)
        if found := first_rolls(iteration, stokes, here.tangent, factor):
            self.branching = True
            share, rolls = found
            factor = iteration.newton_factor(rolls, share)
            here = self._point(share, rolls, factor, cache(factor.determinant_sign))

        def advance(inertia: float) -> bool:
            nonlocal here
            there = self._solved(here, inertia, here.factor, most_factors=2)
            if there is None or not self._is_on_the_branch(here, there):
                return False
            here = there
            return True

        sensitivity = self._share_of(here.tangent, here.state)
        first_move = _FIRST_ITERATIVE_MOVE if iteration.saddle.is_iterative else _FIRST_MOVE
        stride = min(1.0, first_move / max(sensitivity, 1e-9))
        while not follow_one(advance, self._may_go_on, _CLOSE_STRIDES, here.inertia, stride):
            beyond = None if iteration.exhausted or here.inertia == 0 else self._leap(here)
            if beyond is None:
                return None
            stride = beyond.inertia - here.inertia
            here = beyond
        state = iteration.newton(here.state, here.factor)
        return slid_to_rest(iteration, here.state) if state is None and iteration.shift else state

    def _share_of(self, change: Array, state: Array) -> float:
        """Return the size of a `change` of a flow, where 1 is a large one."""
        data = self._iteration.data
        return float(norm(data.comparable(state)(change)) / data.stride_speed(state))

    def _point(self, inertia: float, state: Array, factor: Factor, sign: Callable[[], int]) -> _Point:
        tangent = -factor.solve(self._iteration.data.inertia_slope(state, inertia))
        return _Point(inertia, state, factor, sign, tangent)

    def _solved(self, here: _Point, inertia: float, factor: Factor, most_factors: int) -> _Point | None:
        """Return the flow at this `inertia` that Newton's method finds from `here`, or None."""
        iteration = self._iteration
        start = here.state
        foretold = (inertia - here.inertia) * here.tangent
        if iteration.saddle.is_iterative and self._share_of(foretold, start) <= _FIRST_ITERATIVE_MOVE:
            start = start + foretold  # The direct solver's first step is this, as it keeps the matrix.
        state = iteration.newton(start, factor, inertia, stage=True, most_factors=most_factors)
        if state is None:
            return None
        factor = iteration.newton_factor(state, inertia)
        # Newton's own steps resolve the slight asymmetry that chooses between branches. A loose solve does not.
        polished = iteration.step(state, factor, inertia)
        if not self._share_of(polished - state, state) <= _MOST_POLISHING and (polished != state).any():
            return None
        if not iteration.saddle.is_iterative:  # Its steps were Newton's own all along.
            polished = iteration.step(polished, factor, inertia)
        return self._point(inertia, polished, factor, cache(factor.determinant_sign))

    def _is_on_the_branch(self, here: _Point, there: _Point) -> bool:
        """Return whether the flow `there` is surely on the same branch as that `here`."""
        is_smooth = self._is_smooth(here, there)
        if not is_smooth and self._iteration.saddle.is_iterative:
            return False
        if there.sign() != here.sign():
            self.branching = True
            return False
        return is_smooth

    def _is_smooth(self, here: _Point, there: _Point) -> bool:
        """Return whether the move between two flows runs along the tangents at both."""
        comparable = self._iteration.data.comparable(here.state)
        stride = there.inertia - here.inertia
        move = comparable(there.state - here.state)
        first = stride * comparable(here.tangent)
        last = stride * comparable(there.tangent)
        if max(norm(move), norm(last)) < _NEGLIGIBLE * self._iteration.data.stride_speed(here.state):
            return True
        aligned = all(move @ tangent > _LEAST_COSINE * norm(move) * norm(tangent) for tangent in (first, last))
        even = norm(move) < _MOST_STRETCH * norm(first) and norm(last) < _MOST_STRETCH * norm(move)
        return bool(aligned and even)

    def _leap(self, here: _Point) -> _Point | None:
        """Return a point beyond a singular one, or None.

        Past a symmetric bifurcation the branch goes straight on. Past a fold, the nearest flow takes over.
        """
        self.branching = True
        for leap in _LEAPS:
            inertia = min(1.0, here.inertia * (1 + leap))
            there = self._solved(here, inertia, self._iteration.newton_factor(here.state, inertia), most_factors=8)
            if there is not None or inertia == 1:
                return there
        return None
