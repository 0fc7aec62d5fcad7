"""Iterative solves of the saddle-point systems, for meshes whose factors would not fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._fem.assembly import Block
from .._fem.elliptic import Elliptic
from .._fem.equations import Equations, Linearization
from .._fem.matrix_free import MatrixFree
from .._fem.two_level import Levels
from .._physics.term import Field, Integrand
from .._runtime.threads import shared_out
from .._types import Array
from .factor import Factor
from .iterative_scalars import ACCURACY, ScalarBlocks
from .iterative_system import FlowPreconditioner, FlowSystem, active_scalars, momentum_matrix
from .saddle import Saddle
from .schur import Orderings, pressure_pattern

_SAME_MATRIX = 1e-3  # the relative change of a linearisation up to which Newton's method keeps its matrix,
_SAME_PRECONDITIONER = 0.15  # and its preconditioner
_FOR_THE_SIGN = 1e-4  # an accuracy
_FOR_PERMEABILITY = 1e-2


def _change(old: Linearization, new: Linearization) -> float:
    """Return by how much the wind or any coefficient has changed, as a share."""
    if old is new:
        return 0.0
    if (old.wind is None) != (new.wind is None) or old.coefficients.keys() != new.coefficients.keys():
        return np.inf
    tiny = np.finfo(float).tiny
    changes = [(abs(own - old.coefficients[name]) / (abs(own) + tiny)).max() for name, own in new.coefficients.items()]
    if old.wind is not None and new.wind is not None:
        changes.append(norm(new.wind - old.wind) / (norm(new.wind) + tiny))
    return float(np.max(changes))


def _has_the_same_matrix(old: Linearization, new: Linearization) -> bool:
    """Return whether Newton's method can use an `old` linearisation's matrix for a `new` one."""
    is_alike = old.newton == new.newton and old.thinning is new.thinning
    return is_alike and _change(old, new) <= _SAME_MATRIX


class _Workspace:
    """The large arrays of the linearisation that was solved with last. Those of a close one serve the next."""

    def __init__(self, saddle: "IterativeSaddle") -> None:
        self._saddle = saddle
        self.steps = 0  # of GMRES
        self._shift = 0.0
        self._adjoint = False
        self._momentum: tuple[Linearization, MatrixFree] | None = None
        self._preconditioner: tuple[Linearization, FlowPreconditioner] | None = None
        self._scalars: tuple[Linearization, ScalarBlocks | None] | None = None

    def _drop_what_is_stale(self, linearization: Linearization, shift: float, adjoint: bool) -> None:
        if self._momentum is not None and not _has_the_same_matrix(self._momentum[0], linearization):
            self._momentum = None
        if self._preconditioner and not _change(self._preconditioner[0], linearization) <= _SAME_PRECONDITIONER:
            self._preconditioner = None
        if self._scalars is not None and self._scalars[0] is not linearization:
            self._scalars = None
        if adjoint != self._adjoint:
            self._preconditioner = None
        if shift != self._shift:
            self._momentum = self._preconditioner = self._scalars = None
        self._shift = shift
        self._adjoint = adjoint

    def _count(self) -> None:
        self.steps += 1

    def system(self, linearization: Linearization, shift: float, *, adjoint: bool) -> FlowSystem:
        """Return the equations of a linearisation, or their transpose."""
        equations = self._saddle.equations
        self._drop_what_is_stale(linearization, shift, adjoint)
        if self._preconditioner is None:
            found = FlowPreconditioner(equations, self._saddle.orderings, linearization, shift, adjoint=adjoint)
            self._preconditioner = (linearization, found)
        if self._momentum is None:
            self._momentum = (linearization, momentum_matrix(equations, linearization, shift))
        if self._scalars is None:
            self._scalars = (linearization, active_scalars(equations, linearization, shift))
        parts = (self._momentum[1], self._preconditioner[1], self._scalars[1])
        return FlowSystem(equations, linearization, *parts, adjoint=adjoint, on_step=self._count)


@dataclass(frozen=True, eq=False, kw_only=True)
class IterativeFactor(Factor):
    """One linearisation of the equations, which GMRES solves. Its arrays are made when it first does."""

    linearization: Linearization
    shift: float
    workspace: _Workspace
    accuracy: float = ACCURACY

    def roughly(self, accuracy: float) -> "IterativeFactor":
        return replace(self, accuracy=accuracy)

    def _solve_together(self, residual: Array, *, adjoint: bool) -> Array:
        layout = self.equations.layout
        system = self.workspace.system(self.linearization, self.shift, adjoint=adjoint)
        rows = system.layout.joined({name: layout.part(np.atleast_2d(residual), name) for name in system.layout.names})
        for row in rows:
            system.free_rows(row)
        solutions = system.linear_system.solve_each(rows, self.accuracy)
        return layout.joined(system.layout.parts(solutions)).reshape(residual.shape)

    def determinant_sign(self) -> int:
        if self.linearization.symmetric and self.linearization.couplings is None:
            return 1
        system = self.workspace.system(self.linearization, self.shift, adjoint=False)
        return system.linear_system.determinant_sign(system.smooth_noise(), _FOR_THE_SIGN)


class IterativeSaddle(Saddle):
    """The iterative solver of one case's linearised equations, on one shape."""

    is_iterative = True

    def __init__(self, equations: Equations, unmoved: "IterativeSaddle | None" = None) -> None:
        super().__init__(equations)
        self._unmoved = unmoved
        self._workspace: _Workspace | None = None

    def on(self, equations: Equations) -> "IterativeSaddle":
        return IterativeSaddle(equations, self)

    def for_one_solve(self) -> "IterativeSaddle":
        if self._workspace is not None:
            return self
        own = IterativeSaddle(self.equations, self)
        own._workspace = _Workspace(self)
        return own

    @property
    def linear_steps(self) -> int:
        return 0 if self._workspace is None else self._workspace.steps

    def _laplacian(self, levels: Levels) -> Elliptic:
        """Return the vector Poisson problem among the free velocities."""
        space = self.equations.space
        sink = self.poisson_sink

        def linear(block: Block) -> Callable[[Field], Integrand]:
            return lambda field: Integrand(sink * field.value if sink else None, field.gradient)

        return Elliptic(space, self.equations.domain, self.equations.free_space, levels, linear, linear)

    @cached_property
    def orderings(self) -> Orderings:
        """What its preconditioners share."""
        equations = self.equations
        turns = bool(len(equations.case.shape.turning_nodes))
        if self._unmoved is not None:
            unmoved = self._unmoved.orderings
            return unmoved._replace(velocity=unmoved.velocity.turned(equations.free_space)) if turns else unmoved
        makers: list[Callable[[], Any]] = [
            partial(Levels, equations.space, equations.free_space, may_turn=turns),
            partial(pressure_pattern, equations),
        ]
        levels, pressure = shared_out(lambda make: make(), makers)
        return Orderings(levels, pressure, self._permeability(levels))

    def _permeability(self, levels: Levels) -> Array:
        """Return the mean speed in each cell that a unit force would drive at unit viscosity, with no pressure."""
        space = self.equations.space
        shares = (space.values.T @ space.volume).T  # (cells, nodes)
        load = np.tile(np.bincount(space.mesh.cells.ravel(), shares.ravel()), space.dimension)
        speeds = self._laplacian(levels).solve(load[None], _FOR_PERMEABILITY).reshape(space.dimension, -1).max(axis=0)
        means = np.vecdot(speeds[space.mesh.cells], shares) / shares.sum(axis=1)
        return means.clip(1e-3 * space.half_widths.min(axis=1) ** 2)

    def factor(self, linearization: Linearization, shift: float = 0.0) -> Factor:
        workspace = self._workspace or _Workspace(self)
        factor = IterativeFactor(
            equations=self.equations, linearization=linearization, shift=shift, workspace=workspace
        )
        return factor if linearization.couplings is None else factor.with_passive(linearization.couplings, shift)

    def poisson(self, loads: Array, accuracy: float = 1e-10) -> Array:
        return self._laplacian(self.orderings.velocity).solve(loads, accuracy)
