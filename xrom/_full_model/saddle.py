"""Direct solves of the saddle-point systems, by an augmented Lagrangian.

Pressure is discontinuous, so adding gamma B^T M^-1 B to the velocity block eliminates it cell by cell.
One solve is wrong by about 1/gamma; iterating on the true residual removes that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from .._fem.equations import Data, Equations
from .._fem.pattern import Pattern
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import Factorization
from .._physics.rheology import Thinning
from .._types import Array

_PENALTY = 1e6
_MOST_PENALTY = 1e9  # Beyond this, rounding loses what the penalty gains.
_MOST_REFINEMENTS = 60


@dataclass(frozen=True, eq=False)
class Factor:
    equations: Equations
    pattern: Pattern
    lu: Factorization
    penalty: sparse.csr_array  # gamma M^-1

    def solve(self, momentum: Array, continuity: Array, *, adjoint: bool = False) -> tuple[Array, Array]:
        """Nearly solve [[F, B^T], [B, 0]] [u, p] = [momentum, continuity], or its transpose, for vectors or rows."""
        equations = self.equations
        rhs = momentum.T + equations.gradient @ (self.penalty @ continuity.T)
        velocity = self.pattern.solve(self.lu, rhs, transposed=adjoint)
        return velocity.T, (self.penalty @ (equations.divergence @ velocity - continuity.T)).T

    def refined(self, residual: Callable[[Array], tuple[Array, Array]], state: Array, rounding: float = 0.0) -> Array:
        """Iterate on a linear `residual` to rounding. Each row of `state` is a velocity and a pressure, end to end."""
        split = self.equations.n_velocity
        mixer = Anderson(np, depth=20)
        last = np.inf
        for _ in range(_MOST_REFINEMENTS):
            du, dp = self.solve(*residual(state))
            image = state - np.hstack([du, dp])
            step = np.max(norm(du, axis=1) / (norm(image[:, :split], axis=1) + np.finfo(float).tiny), initial=0)
            if not step > 1e-12 or norm(du) <= rounding or last < step < 1e-8:
                break
            # Mostly each pass gains five digits. A narrow gap leaves a few slow modes, which mixing removes.
            state = mixer.step(du, image) if step > 1e-2 * last else image
            last = step
        return image

    def determinant_sign(self) -> int:
        """Return the determinant's sign, which is 1 for the Stokes matrix.

        It flips whenever a real eigenvalue of the linearised flow passes through zero.
        """
        return self.lu.determinant_sign()


class Saddle:
    """The direct solver of one case's linearised equations, on one shape."""

    def __init__(self, equations: Equations, unmoved: Pattern | None = None) -> None:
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

    def factor(
        self,
        viscosity: Array,
        wind: Array | None = None,
        newton: bool = False,
        shift: float = 0.0,
        thinning: Thinning | None = None,
    ) -> Factor:
        """Factorise the Stokes matrix, or Picard's or Newton's at `wind`, plus `shift` times the mass matrix.

        A singular one is a SingularError.
        """
        equations = self.equations
        cells = self.equations.space.n_cells
        # A region inside a more viscous one resists compression as that one does.
        gamma = np.sqrt(viscosity.mean(axis=0) * viscosity.max())
        if wind is not None:
            gamma = gamma + abs(wind).max() * equations.space.half_widths.max(axis=1)
        gamma = self._penalty * (gamma + shift * equations.space.width**2 / 100)

        def start(some: slice, out: Array) -> None:
            flat = out.reshape(len(out), *[self._divergence.shape[2]] * 2)
            np.matmul(self._divergence[some].mT, gamma[some, None, None] * self._compression[some], out=flat)
            for component in range(equations.space.dimension if shift else 0):
                out[:, component, :, component] += shift * equations.space.cell_mass[some]

        local = equations.dense_cell_matrices(viscosity, wind, newton, thinning, start)
        lu = self.pattern.factorize(local, symmetric=thinning is None and (wind is None or not wind.any()))
        blocks = (gamma[:, None, None] * self._inverse_mass, np.arange(cells), np.arange(cells + 1))
        penalty = sparse.bsr_array(blocks, shape=(equations.n_pressure, equations.n_pressure)).tocsr()
        return Factor(equations, self.pattern, lu, penalty)

    def newton(self, data: Data, velocity: Array, inertia: float = 1.0, shift: float = 0.0) -> Factor:
        return self.factor(data.viscosity_in(velocity), inertia * velocity, True, shift, data.thinning(velocity))

    @cached_property
    def stokes(self) -> Factor:
        """The Stokes matrix at unit viscosity."""
        return self.factor(np.ones_like(self.equations.space.volume))

    @cached_property
    def _poisson(self) -> Factorization:
        space = self.equations.space
        local = np.eye(space.dimension)[:, None, :, None] * space.cell_laplacian()[:, None, :, None]
        return self.pattern.factorize(local, symmetric=True)

    def poisson(self, loads: Array) -> Array:
        """Solve the vector Poisson problem among the free velocities, for each row of `loads`."""
        return np.ascontiguousarray(self.pattern.solve(self._poisson, loads.T).T)
