"""One linearisation of the equations, factorised by the direct solver."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._case.unknowns import PRESSURE, VELOCITY, Layout
from .._numerics.low_rank import LowRankUpdate
from .._physics.resistance import Resistances
from .._types import Array
from .factor import Factor
from .nodal_factor import NodalFactor


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectFactor(Factor):
    """One linearisation of the equations, factorised."""

    nodal: NodalFactor  # of the velocity with its penalty, and of any active scalars
    penalty: sparse.csr_array  # gamma M^-1
    resistances: Resistances | None  # of the openings, which that lacks

    @cached_property
    def _nodal_layout(self) -> Layout:
        return Layout({name: self.equations.layout.sizes[name] for name in self.nodal.names})

    def _update(self, *, adjoint: bool) -> LowRankUpdate | None:
        if self.resistances is None:
            return None
        fluxes = self._nodal_layout.joined({VELOCITY: self.resistances.fluxes})
        return LowRankUpdate(partial(self.nodal.solve, transposed=adjoint), fluxes, self.resistances.values)

    @cached_property
    def _forward_update(self) -> LowRankUpdate | None:
        return self._update(adjoint=False)

    @cached_property
    def _adjoint_update(self) -> LowRankUpdate | None:
        return self._update(adjoint=True)

    def _solve_together(self, residual: Array, *, adjoint: bool) -> Array:
        layout = self.equations.layout
        parts = [layout.part(residual, name) for name in self.nodal.names]
        nodal_rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return self.solve_rows(nodal_rows, layout.pressure(residual), adjoint=adjoint)

    def solve_rows(self, momentum: Array, continuity: Array, *, adjoint: bool = False) -> Array:
        """Return the solution but for the passive scalars, for a residual that is given as two sets of rows.

        The rows of any active scalars follow the `momentum`.
        """
        equations = self.equations
        rhs = np.array(momentum.T, order="C")
        rhs[: equations.n_velocity] += equations.gradient @ (self.penalty @ continuity.T)
        solution = self.nodal.solve(rhs, transposed=adjoint)
        if update := self._adjoint_update if adjoint else self._forward_update:
            solution = update.corrected(solution)
        pressure = self.penalty @ (equations.divergence @ solution[: equations.n_velocity] - continuity.T)
        return equations.layout.joined({**self._nodal_layout.parts(solution.T), PRESSURE: pressure.T})

    def determinant_sign(self) -> int:
        of_resistances = self._forward_update.determinant_sign() if self._forward_update else 1
        return self.nodal.lu.determinant_sign() * of_resistances
