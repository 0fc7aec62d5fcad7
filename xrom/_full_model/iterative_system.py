"""One linearisation of the flow and its active scalars, as GMRES wants it: a product and a preconditioner.

The preconditioner is triangular by blocks. It finds the pressure, then the velocity, and then the scalars.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import PRESSURE, VELOCITY, Layout
from .._fem.assembly import Block
from .._fem.equations import Equations, Linearization
from .._fem.matrix_free import Linear, MatrixFree, scalar_matrices, shares_of
from .._fem.two_level import TwoLevel
from .._numerics.iterative import kernels
from .._numerics.iterative.gmres import LinearSystem
from .._numerics.low_rank import LowRankUpdate
from .._physics.navier_stokes import VISCOSITY
from .._physics.term import Field, Integrand
from .._runtime.threads import briefly_shared
from .._types import Array
from .iterative_scalars import ScalarBlocks
from .schur import Orderings, Schur

_COARSE_CELLS = 20  # a cell's Reynolds number
_STRETCHED = 300  # a cell's length over its thickness
_CONTRAST = 1e4


def _gradient(equations: Equations, pressure: Array) -> Array:
    """Return B^T p. This and `_divergence` use every thread, and read a third less than the sparse matrix would."""
    space = equations.space
    blocks = equations.cell_divergence.reshape(*equations.cell_divergence.shape[:2], -1)
    by_cell = pressure.reshape(space.n_cells, -1)

    def of_some(cells: slice) -> Array:
        out = np.zeros((space.dimension, space.n_nodes))
        kernels.add_gradient(cells.start, cells.stop, space.mesh.cells, blocks, by_cell, out)
        return out.ravel()

    first, *others = briefly_shared(of_some, shares_of(space.n_cells, space.n_cells))
    return sum(others, first)


def _divergence(equations: Equations, velocity: Array) -> Array:
    """Return B u."""
    space = equations.space
    blocks = equations.cell_divergence.reshape(*equations.cell_divergence.shape[:2], -1)
    nodal = velocity.reshape(space.dimension, -1)
    out = np.empty(blocks.shape[:2])
    briefly_shared(
        lambda cells: kernels.put_divergence(cells.start, cells.stop, space.mesh.cells, blocks, nodal, out),
        shares_of(space.n_cells, space.n_cells),
    )
    return out.ravel()


def _shifted(linear: Linear, shift: float) -> Linear:
    """Return the `linear` integrand on each block, plus `shift` times the field."""

    def on(block: Block) -> Callable[[Field], Integrand]:
        own = linear(block)

        def integrand(field: Field) -> Integrand:
            return own(field).plus(Integrand(source=shift * field.value))

        return integrand

    return on if shift else linear


class FlowPreconditioner:
    """An approximate inverse of the velocity's and the pressure's part of a linearisation, or of its transpose."""

    def __init__(
        self, equations: Equations, orderings: Orderings, linearization: Linearization, shift: float, *, adjoint: bool
    ) -> None:
        self._equations = equations
        self._adjoint = adjoint
        picard = _shifted(partial(equations.scalar_map, linearization), shift)
        local, scale = scalar_matrices(equations.space, equations.domain, picard)
        self.velocity = TwoLevel(orderings.velocity, local, scale, transposed=adjoint)
        del local
        self.schur = Schur(equations, orderings, linearization, shift, self.velocity.stiffness)
        self._update = None
        if (resistances := linearization.resistances) is not None:
            self._update = LowRankUpdate(self._velocities, resistances.fluxes, resistances.values)

    def _velocities(self, loads: Array) -> Array:
        return np.column_stack([self.velocity.solve(np.ascontiguousarray(load)) for load in loads.T])

    def solve(self, momentum: Array, continuity: Array) -> tuple[Array, Array, Array]:
        """Return about the velocity and the pressure that give these rows, and that pressure's gradient."""
        pressure = -self.schur.solve(continuity, transposed=self._adjoint)
        gradient = _gradient(self._equations, pressure)
        velocity = self.velocity.solve(momentum - gradient)
        return velocity if self._update is None else self._update.corrected(velocity), pressure, gradient


def momentum_matrix(equations: Equations, linearization: Linearization, shift: float) -> MatrixFree:
    """Return the momentum's derivative by the velocity, plus `shift` times the mass matrix, but for any resistances."""
    return MatrixFree(equations.space, equations.domain, _shifted(partial(equations.linear_map, linearization), shift))


def active_scalars(equations: Equations, linearization: Linearization, shift: float) -> ScalarBlocks | None:
    """Return the blocks of the scalars that must be solved for with the flow, if there are any."""
    couplings = linearization.couplings
    names = () if couplings is None else couplings.active
    return ScalarBlocks(couplings, names, shift) if couplings is not None and names else None


class FlowSystem:
    """The equations that GMRES solves. Their vectors have the velocity, the pressure and any active scalars."""

    def __init__(
        self,
        equations: Equations,
        linearization: Linearization,
        momentum: MatrixFree,
        preconditioner: FlowPreconditioner,
        scalars: ScalarBlocks | None,
        *,
        adjoint: bool,
        on_step: Callable[[], None],
    ) -> None:
        self._on_step = on_step
        self._equations = equations
        self._linearization = linearization
        self._momentum = momentum
        self._preconditioner = preconditioner
        self._scalars = scalars
        self._adjoint = adjoint
        names = (VELOCITY, PRESSURE, *(scalars.names if scalars else ()))
        self.layout = Layout({name: equations.layout.sizes[name] for name in names})
        self._flow_size = equations.n_velocity + equations.n_pressure

    def _coupled(self, into: str, parts: dict[str, Array]) -> Array | float:
        """Return what some `parts` of a vector add to the rows of an unknown that is not among them."""
        couplings = self._linearization.couplings
        assert couplings is not None
        return sum((couplings.product(into, name, part, transposed=self._adjoint) for name, part in parts.items()), 0.0)

    def _of_velocity(self, velocity: Array) -> Array:
        """Return what a velocity adds to the scalars' rows."""
        assert self._scalars is not None
        rows = np.zeros(self._scalars.layout.size)
        for name, part in self._scalars.layout.parts(rows).items():
            part += self._coupled(name, {VELOCITY: velocity})
        return rows

    def free_rows(self, rows: Array) -> Array:
        """Return some `rows` without what no solution could give. They are changed."""
        equations = self._equations
        momentum = self.layout.part(rows, VELOCITY)
        momentum[...] = equations.free_space.project(momentum)
        continuity = self.layout.part(rows, PRESSURE)
        continuity.reshape(equations.space.n_cells, -1)[~equations.space.is_fluid] = 0
        equations.spread_net_flux(continuity)
        if self._scalars is not None:
            rows[self._flow_size :] = self._scalars.free_parts(rows[self._flow_size :])
        return rows

    def _product(self, vector: Array, gradient: Array | None = None) -> Array:
        """Return the product with a free `vector`. Its pressure's `gradient` may save work."""
        velocity = self.layout.part(vector, VELOCITY)
        momentum = self._momentum.product(velocity, transposed=self._adjoint)
        momentum += _gradient(self._equations, self.layout.part(vector, PRESSURE)) if gradient is None else gradient
        if self._linearization.resistances is not None:
            momentum += self._linearization.resistances.rows(velocity)
        rows = [momentum, _divergence(self._equations, velocity)]
        if self._scalars is not None:
            of_scalars = vector[self._flow_size :]
            momentum += self._coupled(VELOCITY, self._scalars.layout.parts(of_scalars))
            rows.append(self._scalars.product(of_scalars, self._adjoint) + self._of_velocity(velocity))
        return self.free_rows(np.concatenate(rows))

    def _preconditioned(self, residual: Array) -> tuple[Array, Array]:
        """Return about the solution for a `residual`, and its pressure's gradient."""
        momentum = self.layout.part(residual, VELOCITY)
        velocity, pressure, gradient = self._preconditioner.solve(momentum, self.layout.part(residual, PRESSURE))
        parts = [velocity, pressure]
        if self._scalars is not None:
            rows = residual[self._flow_size :] - self._of_velocity(velocity)
            parts.append(self._scalars.preconditioned(rows, self._adjoint))
        return np.concatenate(parts), gradient

    def _free_solution(self, residual: Array) -> Array:
        """Return about the solution for a `residual`. It runs along slip walls to double precision."""
        solution, _ = self._preconditioned(residual)
        velocity = self.layout.part(solution, VELOCITY)
        velocity[...] = self._equations.free_space.project(velocity)
        return solution

    @cached_property
    def _weights(self) -> Array:
        diagonal = self._preconditioner.velocity.stiffness
        of_continuity = np.sqrt(self._preconditioner.schur.diagonal)
        parts = [
            np.tile(diagonal**-0.5, self._equations.space.dimension),
            np.where(of_continuity > 0, of_continuity, 1),
        ]
        if self._scalars is not None:
            parts.append(self._scalars.weights(float(np.median(diagonal)), self._adjoint))
        return np.concatenate(parts)

    @property
    def linear_system(self) -> LinearSystem:
        """The same, for GMRES."""
        return LinearSystem(
            product=self._product,
            preconditioner=self._free_solution,
            both=lambda residual: self._product(*self._preconditioned(residual)),
            weights=self._weights,
            advice=self._advice,
            on_step=self._on_step,
        )

    def smooth_noise(self) -> Array:
        """Return a random residual that holds much of every slow mode."""
        noise = self.free_rows(np.random.default_rng(0).standard_normal(self.layout.size) / self._weights)
        self.layout.part(noise, PRESSURE)[...] = 0
        smooth = self._preconditioned(noise)[0] / self._weights**2
        for name, part in self.layout.parts(smooth).items():
            part /= norm(part * self.layout.part(self._weights, name)) or 1.0
        return self.free_rows(smooth)

    def _advice(self) -> str:
        """Return what is likeliest to have made the solver stall."""
        space = self._equations.space
        viscosity = self._linearization.coefficients[VISCOSITY][:, space.is_fluid]
        widths = 1 / norm(space.inverse_jacobian[..., space.is_fluid], axis=1).mean(axis=1)  # (dimension, cells)
        causes = []
        if (wind := self._linearization.wind) is not None:
            speeds = norm(wind.reshape(space.dimension, -1), axis=0)[space.mesh.cells[space.is_fluid, -1]]
            if (reynolds := (speeds * widths.mean(axis=0) / viscosity.mean(axis=0)).max()) > _COARSE_CELLS:
                causes.append(
                    f"A cell's Reynolds number reaches {reynolds:.0f}: refine the mesh where the flow is fast."
                )
        if (stretch := (widths.max(axis=0) / widths.min(axis=0)).max()) > _STRETCHED:
            causes.append(f"A cell is {stretch:.0f} times longer than it is thick: make such cells shorter.")
        if (contrast := viscosity.max() / viscosity.min()) > _CONTRAST:
            causes.append(f"The viscosity varies by a factor of {contrast:.0e}: bound it.")
        if self._scalars is not None:
            causes.append(f"The flow may depend too strongly on {' and '.join(self._scalars.names)}.")
        found = " ".join(causes) or "The flow may be near a bifurcation."
        return f'{found} On a mesh that fits, [solver] linear = "direct" does not stall.'
