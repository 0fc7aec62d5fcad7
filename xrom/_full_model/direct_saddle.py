"""Direct solves of the saddle-point systems, by an augmented Lagrangian.

Pressure is discontinuous, so adding gamma B^T M^-1 B to the velocity block eliminates it cell by cell.
One solve is wrong by about 1/gamma; iterating on the true residual removes that.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._case.unknowns import VELOCITY
from .._fem.equations import Equations, Linearization
from .._fem.pattern import Pattern
from .._fem.space import Space
from .._numerics.direct.solver import Factorization
from .._physics.momentum import effective_viscosity
from .._physics.resistance import Resistances
from .._types import Array
from .direct_factor import DirectFactor
from .factor import Factor
from .nodal_factor import NodalFactor, factor_together
from .saddle import Saddle

_PENALTY = 1e6
_MOST_PENALTY = 1e9  # Beyond this, rounding loses what the penalty gains.


def equivalent_viscosities(space: Space, resistances: Resistances) -> Array:
    """Return about the viscosities (openings,) at which a short duct of the domain's width would resist as much."""
    duct_volume = space.width**space.dimension * space.girths.mean()
    return np.asarray(resistances.values * duct_volume / 12)


class DirectSaddle(Saddle):
    """The direct solver of one case's linearised equations, on one shape."""

    is_iterative = False

    def __init__(self, equations: Equations, pattern: Pattern) -> None:
        """Prepare to factorise, in the order of the unmoved mesh's `pattern` of the free velocities."""
        super().__init__(equations)
        self.pattern = pattern.turned(equations.free_space) if len(equations.case.shape.turning_nodes) else pattern
        # A long channel resists compression less, by the square of its length over its width.
        space = equations.space
        slenderness = (space.volume / space.girths * space.is_fluid).sum() / space.width**space.dimension
        self._penalty = float(np.clip(1e4 * slenderness**2, _PENALTY, _MOST_PENALTY))
        self._inverse_mass = np.linalg.inv(equations.cell_pressure_mass)
        self._divergence = equations.cell_divergence.reshape(*self._inverse_mass.shape[:2], -1)
        self._compression = self._inverse_mass @ self._divergence

    def on(self, equations: Equations) -> "DirectSaddle":
        return DirectSaddle(equations, self.pattern)

    @cached_property
    def steps_for_a_factor(self) -> float:
        tree = self.pattern.tree
        flops_for_each_entry = tree.flops.sum() / (tree.entries(symmetric=False) + 1)
        return float(np.clip(10 + flops_for_each_entry / 50, 16, 60))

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

        def with_diagonal() -> tuple[Array, float]:
            """Return the velocity's cell matrices, and a diagonal between the viscous term's and the penalty's."""
            local = equations.dense_cell_matrices(linearization, write_penalty_and_shift)
            return local, float(np.median(abs(local[:, 0, 0, 0, 0]))) / np.sqrt(self._penalty)

        couplings = linearization.couplings
        if couplings is not None and couplings.active:
            names = (VELOCITY, *couplings.active)
            pattern = couplings.sample.transport.pattern(names)
            pattern = pattern.turned(equations.free_space) if len(equations.case.shape.turning_nodes) else pattern
            nodal = factor_together(couplings, names, pattern, shift, with_diagonal)
        else:
            local = equations.dense_cell_matrices(linearization, write_penalty_and_shift)
            nodal = NodalFactor(
                (VELOCITY,), self.pattern, self.pattern.factorize(local, symmetric=linearization.symmetric)
            )
        blocks = (gamma[:, None, None] * self._inverse_mass, np.arange(space.n_cells), np.arange(space.n_cells + 1))
        penalty = sparse.bsr_array(blocks, shape=(equations.n_pressure, equations.n_pressure)).tocsr()
        factor = DirectFactor(equations=equations, nodal=nodal, penalty=penalty, resistances=linearization.resistances)
        return factor if couplings is None else factor.with_passive(couplings, shift)

    @cached_property
    def _poisson(self) -> Factorization:
        space = self.equations.space
        scalar = space.cell_laplacian()
        if self.poisson_sink:
            scalar = scalar + self.poisson_sink * space.cell_mass
        local = np.eye(space.dimension)[:, None, :, None] * scalar[:, None, :, None]
        return self.pattern.factorize(local, symmetric=True)

    def poisson(self, loads: Array, accuracy: float = 1e-10) -> Array:
        return np.ascontiguousarray(self.pattern.solve(self._poisson, loads.T).T)
