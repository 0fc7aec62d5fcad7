"""Solving for scalars in a flow that is given. The passive ones are solved so after the flow, group by group."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from .._case.unknowns import SWIRL, VELOCITY
from .._fem.couplings import Couplings
from .._fem.transport_data import TransportData
from .._types import Array
from .nodal_factor import factor_together

_MOST_STEPS = 60
_QUICK = 0.05  # While each step is below this share of the last, the factorisation is kept.
_LEAST_DAMPING = 1e-4
_ROUNDED = 1e-7  # Steps this small that no longer shrink are rounding.
_FROZEN_UNTIL = 0.02  # the relative step down to which a viscosity that thins is held fixed in each step


class _GroupSolver(Protocol):
    """What solves for one group of scalars, whose vectors lie end to end."""

    def solve(self, loads: Array, *, transposed: bool = False) -> Array: ...


class PassiveSolver:
    """The passive scalars' part of Newton's matrix. It is triangular by groups, and each is factorised when needed."""

    def __init__(self, couplings: Couplings, shift: float = 0.0) -> None:
        self._couplings = couplings
        self._layout = couplings.case.layout
        self._shift = shift
        self.groups = [group for group in couplings.case.coupling.passive_groups if group[0] in couplings.names]
        self._factors = dict[tuple[str, ...], _GroupSolver]()

    def _factor(self, group: tuple[str, ...]) -> _GroupSolver:
        if group in self._factors:
            return self._factors[group]
        transport = self._couplings.sample.transport
        if transport.is_iterative():
            from .iterative_scalars import ScalarBlocks  # It loads the compiler.

            self._factors[group] = ScalarBlocks(self._couplings, group, self._shift)
        else:
            self._factors[group] = factor_together(self._couplings, group, transport.pattern(group), self._shift)
        return self._factors[group]

    def solve_group(self, group: tuple[str, ...], residual: Array, *, adjoint: bool = False) -> Array:
        """Return the change of one `group` alone that gives its rows of a `residual`, or of each row of several."""
        loads = np.concatenate([self._layout.part(residual, name) for name in group], axis=-1)
        solution = self._factor(group).solve(loads.T, transposed=adjoint).T
        return self._layout.joined(dict(zip(group, np.split(solution, len(group), axis=-1), strict=True)))

    def _others(self, groups: Iterable[tuple[str, ...]]) -> list[str]:
        """Return the nodal unknowns that are in none of some `groups`."""
        left_out = {name for group in groups for name in group}
        return [name for name in (VELOCITY, *self._couplings.names) if name not in left_out]

    def following(self, changes: Array, residual: Array) -> Array:
        """Return the whole solution for a `residual`, given the `changes` of the flow and of the active scalars."""
        for number, group in enumerate(self.groups):
            driven = self._couplings.applied(changes, into=group, of=self._others(self.groups[number:]))
            changes = changes + self.solve_group(group, residual - driven)
        return changes

    def preceding(self, residual: Array) -> tuple[Array, Array]:
        """Return the passive part of the adjoint solution for a `residual`, and the residual that is left after it."""
        found = np.zeros(residual.shape)
        for number, group in reversed(list(enumerate(self.groups))):
            own = self.solve_group(group, residual, adjoint=True)
            earlier = self._others(self.groups[number:])
            residual = residual - self._couplings.applied(own, into=earlier, of=group, transposed=True)
            found += own
        return found, residual


class _GroupNewton:
    """Newton's method on one group of scalars, with all the other unknowns held."""

    def __init__(self, data: TransportData, group: tuple[str, ...], inertia: float) -> None:
        self._data = data.only(group)
        self._group = group
        self._inertia = inertia

    def _step(self, solver: PassiveSolver, state: Array) -> Array:
        return solver.solve_group(self._group, self._data.scalar_residual(state, self._group, self._inertia))

    def _size(self, step: Array, state: Array) -> float:
        return self._data.scalar_size(step, state, self._group)

    def at_frozen_viscosity(self, state: Array) -> Array:
        """Return a state near the solution by Kachanov's method, which converges for any fluid that thins."""
        for _ in range(_MOST_STEPS):
            step = self._step(PassiveSolver(self._data.couplings(state, self._inertia, frozen_viscosity=True)), state)
            state = state - step
            if not self._size(step, state) > _FROZEN_UNTIL:
                break
        return state

    def _damped(
        self, solver: PassiveSolver, state: Array, step: Array, *, cautious: bool
    ) -> tuple[Array, Array] | None:
        """Return the state after a share of a `step`, and the next step on the same matrix, or None if none will do.

        Unless it is `cautious`, any share does that leaves the residual finite.
        """
        share = 1.0
        while share >= _LEAST_DAMPING:
            trial = state - share * step
            following = self._step(solver, trial)
            size = self._size(following, trial)
            if size <= max((1 - share / 4) * self._size(step, trial), _ROUNDED) or (not cautious and size < np.inf):
                return trial, following
            share /= 2
        return None

    def solve(self, state: Array, tol: float, *, cautious: bool) -> Array | None:
        """Return the solution from a `state`, or None. Linear equations take one factorisation."""
        step = None
        for _ in range(_MOST_STEPS):
            if step is None:
                solver = PassiveSolver(self._data.couplings(state, self._inertia))
                step = self._step(solver, state)
            found = self._damped(solver, state, step, cautious=cautious)
            if found is None:
                return None
            last_size = self._size(step, state)
            state, step = found
            size = self._size(step, state)
            if size <= tol or 0.5 * last_size <= size <= _ROUNDED:
                return state - step
            if size > max(_QUICK * last_size, _ROUNDED):
                step = None
        return None


def solve_scalars(
    data: TransportData, state: Array, groups: Iterable[tuple[str, ...]], tol: float, inertia: float = 1.0
) -> Array | None:
    """Return a `state` in which each of some `groups` has been solved for in turn, or None if one cannot be."""
    for group in groups:
        newton = _GroupNewton(data, group, inertia)
        if SWIRL in group and data.law is not None:
            state = newton.at_frozen_viscosity(state)
        # A fast reaction is best met with whole steps, which halve its error. Damped ones would crawl.
        found = newton.solve(state, tol, cautious=False)
        if found is None or not data.only(group).has_positive_diffusivities(found):
            found = newton.solve(state, tol, cautious=True)
        if found is None:
            return None
        state = found
    return state
