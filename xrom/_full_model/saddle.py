"""Direct solves of the saddle-point systems, by an augmented Lagrangian.

Pressure is discontinuous, so adding gamma B^T M^-1 B to the velocity block eliminates it cell by cell.
One solve is wrong by about 1/gamma; iterating on the true residual removes that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.data import Data
from .._fem.equations import Equations, Linearization
from .._fem.pattern import Pattern
from .._fem.space import Space
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import Factorization
from .._numerics.low_rank import LowRankUpdate
from .._physics.momentum import effective_viscosity
from .._physics.navier_stokes import VISCOSITY
from .._physics.resistance import Resistances
from .._types import Array

_PENALTY = 1e6
_MOST_PENALTY = 1e9  # Beyond this, rounding loses what the penalty gains.
_MOST_REFINEMENTS = 60
_ROUNDED = 1e-12  # A relative step this small ends a refinement,
_NEARLY_ROUNDED = 1e-8  # and so does one this small, if it is larger than the one before.


@dataclass(frozen=True, eq=False)
class Factor:
    """One linearisation of the equations, factorised."""

    equations: Equations
    pattern: Pattern
    lu: Factorization
    penalty: sparse.csr_array  # gamma M^-1
    resistances: Resistances | None  # of the openings, which the `lu` lacks

    def _update(self, *, adjoint: bool) -> LowRankUpdate | None:
        if self.resistances is None:
            return None
        return LowRankUpdate(partial(self.pattern.solve, self.lu, transposed=adjoint), *self.resistances)

    @cached_property
    def _forward_update(self) -> LowRankUpdate | None:
        return self._update(adjoint=False)

    @cached_property
    def _adjoint_update(self) -> LowRankUpdate | None:
        return self._update(adjoint=True)

    def solve(self, residual: Array, *, adjoint: bool = False) -> Array:
        """Nearly solve [[F, B^T], [B, 0]] state = `residual`, or its transpose, for one vector or for each row."""
        layout = self.equations.layout
        return self.solve_rows(layout.velocity(residual), layout.pressure(residual), adjoint=adjoint)

    def solve_rows(self, momentum: Array, continuity: Array, *, adjoint: bool = False) -> Array:
        """Return the same as `solve`, for a residual that is given as its `momentum` and `continuity` rows."""
        equations = self.equations
        rhs = momentum.T + equations.gradient @ (self.penalty @ continuity.T)
        velocity = self.pattern.solve(self.lu, rhs, transposed=adjoint)
        if update := self._adjoint_update if adjoint else self._forward_update:
            velocity = update.corrected(velocity)
        pressure = self.penalty @ (equations.divergence @ velocity - continuity.T)
        return equations.layout.joined({VELOCITY: velocity.T, PRESSURE: pressure.T})

    def refined(self, residual: Callable[[Array], Array], states: Array, rounding: float = 0.0) -> Array:
        """Return the zeros of a linear `residual`, to rounding, by iterating from some `states` (B, size).

        A step of the velocity whose norm is below `rounding` ends the iteration.
        """
        layout = self.equations.layout
        mixer = Anderson(np, depth=20)
        last_size = np.inf
        for _ in range(_MOST_REFINEMENTS):
            steps = self.solve(residual(states))
            corrected = states - steps
            velocity_steps = layout.velocity(steps)
            speeds = norm(layout.velocity(corrected), axis=1) + np.finfo(float).tiny
            size = np.max(norm(velocity_steps, axis=1) / speeds, initial=0)
            if not size > _ROUNDED or norm(velocity_steps) <= rounding or last_size < size < _NEARLY_ROUNDED:
                break
            # Mostly each pass gains five digits. A narrow gap leaves a few slow modes, which mixing removes.
            slow = size > 1e-2 * last_size
            states = mixer.step(velocity_steps, corrected) if slow else corrected
            last_size = size
        return corrected

    def determinant_sign(self) -> int:
        """Return the determinant's sign, which is 1 for the Stokes matrix.

        It flips whenever a real eigenvalue of the linearised flow passes through zero.
        """
        of_resistances = self._forward_update.determinant_sign() if self._forward_update else 1
        return self.lu.determinant_sign() * of_resistances


def equivalent_viscosities(space: Space, resistances: Resistances) -> Array:
    """Return about the viscosities (openings,) at which a short duct of the domain's width would resist as much."""
    duct_volume = space.width**space.dimension * space.girths.mean()
    return np.asarray(resistances.values * duct_volume / 12)


class Saddle:
    """The direct solver of one case's linearised equations, on one shape."""

    def __init__(self, equations: Equations, unmoved: Pattern | None = None) -> None:
        """Prepare to factorise. On a moved mesh, the `unmoved` one's pattern saves finding an order again."""
        self.equations = equations
        self.pattern = unmoved or Pattern(equations.space.mesh, equations.free_space)
        if unmoved is not None and len(equations.case.shape.turning_nodes):
            self.pattern = unmoved.turned(equations.free_space)
        # A long channel resists compression less, by the square of its length over its width.
        space = equations.space
        slenderness = (space.volume / space.girths).sum() / space.width**space.dimension
        self._penalty = float(np.clip(1e4 * slenderness**2, _PENALTY, _MOST_PENALTY))
        self._inverse_mass = np.linalg.inv(equations.cell_pressure_mass)
        self._divergence = equations.cell_divergence.reshape(*self._inverse_mass.shape[:2], -1)
        self._compression = self._inverse_mass @ self._divergence

    def _gamma(self, linearization: Linearization, shift: float) -> Array:
        """Return each cell's penalty, which is far above the stiffness of the other terms there: (cells,)."""
        space = self.equations.space
        speed = 0.0 if linearization.wind is None else float(abs(linearization.wind).max())
        viscosity = effective_viscosity(linearization.coefficients, speed, space.width)
        greatest = viscosity.max()
        if linearization.resistances is not None:
            greatest = max(greatest, equivalent_viscosities(space, linearization.resistances).max())
        # A region inside a more viscous one resists compression as that one does.
        stiffness = np.sqrt(viscosity.mean(axis=0) * greatest) + speed * space.half_widths.max(axis=1)
        return self._penalty * (stiffness + shift * space.width**2 / 100)

    def factor(self, linearization: Linearization, shift: float = 0.0) -> Factor:
        """Factorise a linearisation, plus `shift` times the mass matrix. A singular one is a `SingularError`."""
        equations = self.equations
        space = equations.space
        gamma = self._gamma(linearization, shift)

        def write_penalty_and_shift(cells: slice, out: Array) -> None:
            width = self._divergence.shape[2]
            compression = gamma[cells, None, None] * self._compression[cells]
            np.matmul(self._divergence[cells].mT, compression, out=out.reshape(len(out), width, width))
            if shift:
                for component in range(space.dimension):
                    out[:, component, :, component] += shift * space.cell_mass[cells]

        local = equations.dense_cell_matrices(linearization, write_penalty_and_shift)
        lu = self.pattern.factorize(local, symmetric=linearization.symmetric)
        blocks = (gamma[:, None, None] * self._inverse_mass, np.arange(space.n_cells), np.arange(space.n_cells + 1))
        penalty = sparse.bsr_array(blocks, shape=(equations.n_pressure, equations.n_pressure)).tocsr()
        return Factor(equations, self.pattern, lu, penalty, linearization.resistances)

    def newton(self, data: Data, state: Array, inertia: float = 1.0, shift: float = 0.0) -> Factor:
        """Factorise Newton's matrix at a flow, with a share of its `inertia`, plus `shift` times the mass matrix."""
        return self.factor(data.linearization(state, inertia), shift)

    @cached_property
    def stokes(self) -> Factor:
        """The Stokes matrix at unit viscosity."""
        return self.factor(Linearization({VISCOSITY: np.ones_like(self.equations.space.volume)}))

    @cached_property
    def _poisson(self) -> Factorization:
        space = self.equations.space
        case = self.equations.case
        scalar = space.cell_laplacian()
        if case.formulas.coefficients and not len(case.fixed_nodes):  # Only drag may hold a uniform stream back.
            scalar = scalar + space.cell_mass / space.width**2
        local = np.eye(space.dimension)[:, None, :, None] * scalar[:, None, :, None]
        return self.pattern.factorize(local, symmetric=True)

    def poisson(self, loads: Array) -> Array:
        """Solve the vector Poisson problem among the free velocities, for each row of `loads`."""
        return np.ascontiguousarray(self.pattern.solve(self._poisson, loads.T).T)
