"""The blocks of Newton's matrix that have a scalar's rows or its columns, at one flow."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.unknowns import SWIRL, VELOCITY
from .._physics.integrands import LinearizedResidual, weighted_inflow_slopes
from .._physics.points import Setting
from .._physics.transport import source_of
from .._types import Array
from .assembly import CellMatrices
from .space import Space
from .transport import Transport

_UNDERSHOOT = 0.05  # of the fastest sink. A concentration that dips below zero gives a source of this size.
_MOST_POINTS = 2048  # at which the reactions' rates are found


class Sample(NamedTuple):
    """One sample's geometry and data, as its scalars' equations read them."""

    transport: Transport
    space: Space  # on its own shape
    setting: Setting  # at the points of the sweep
    side_settings: dict[str, Setting]
    given: Array  # the state that is zero but for the scalars' given values

    def at_inertia(self, inertia: float) -> Setting:
        """Return the setting with a share of the inertia."""
        return self.setting._replace(inertia=np.full((1, 1), inertia))

    def cell_mass(self, name: str) -> Array:
        """Return the cell matrices that multiply one scalar's rate of change. The swirl's rows have the radius too."""
        space = self.space
        if name != SWIRL:
            return space.cell_mass
        return np.einsum("qc,qi,qj->cij", space.volume * space.points[1], space.values, space.values, optimize=True)


class Couplings:
    """The derivatives of some scalars' equations, and those of the momentum by these scalars. They are found lazily."""

    def __init__(
        self, sample: Sample, state: Array, inertia: float, units: dict[str, float], *, frozen_viscosity: bool = False
    ) -> None:
        """Differentiate at a `state`. `units` says how much of each scalar is as large as a unit of speed."""
        self.sample = sample
        self.case = sample.transport.case
        self.names = tuple(units)
        self._frozen_viscosity = frozen_viscosity
        self.units = units
        self._state = state
        self._inertia = inertia
        self._blocks = dict[tuple[str, str], dict[tuple[int, int], sparse.csr_array]]()

    @property
    def active(self) -> tuple[str, ...]:
        """Those of its scalars that act on the flow."""
        return tuple(name for name in self.names if name in self.case.coupling.active)

    @cached_property
    def _linearized(self) -> LinearizedResidual:
        sweep = self.sample.transport.sweep
        with np.errstate(all="ignore"):
            flow = sweep.flow(self._state[None])
            setting = self.sample.at_inertia(self._inertia)
            return LinearizedResidual(sweep.at_points, setting, flow, frozen_viscosity=self._frozen_viscosity)

    def reads(self, row: str, column: str) -> bool:
        """Return whether it has a block for one nodal unknown's rows and another's columns."""
        return column in self.case.coupling.reads[row] and not row == column == VELOCITY

    def _add_inflow(self, local: CellMatrices, row: str, column: str) -> None:
        inflow = self.sample.transport.inflows.get(row)
        if inflow is None or column not in inflow.fields:
            return
        flow = inflow.flow(self.case, self._state[None])
        slopes = weighted_inflow_slopes(inflow.at_points, row, self.sample.side_settings[row], flow)[column][0]
        if not local:
            local[0, 0] = np.zeros(self.sample.space.cell_mass.shape)
        np.subtract.at(local[0, 0], inflow.quadrature.points.cells, inflow.quadrature.masses(slopes))

    def cell_matrices(self, rows: Sequence[str], column: str) -> dict[str, CellMatrices]:
        """Return the blocks of one nodal unknown's columns, for those of some unknowns' `rows` that have any."""
        rows = [row for row in rows if self.reads(row, column)]
        blocks = self.sample.transport.sweep.cell_matrices(self._linearized, rows, column) if rows else {}
        for row, local in blocks.items():
            self._add_inflow(local, row, column)
        return blocks

    def _block(self, row: str, column: str) -> dict[tuple[int, int], sparse.csr_array]:
        """Return one block, assembled for each pair of components, with its fixed rows and columns too."""
        if (row, column) not in self._blocks:
            local = self.cell_matrices([row], column).get(row, {})
            self._blocks[row, column] = {pair: self.sample.space.assemble(part) for pair, part in local.items()}
        return self._blocks[row, column]

    def product(self, into: str, of: str, vectors: Array, *, transposed: bool = False) -> Array:
        """Return what one unknown's vector, or each row of `vectors`, adds to another's rows, or in the transpose."""
        nodes = self.sample.space.n_nodes
        given = vectors.reshape(-1, vectors.shape[-1] // nodes, nodes)
        result = np.zeros((len(given), self.case.layout.unknowns[into].components, nodes))
        if transposed:
            for (row, column), matrix in self._block(of, into).items():
                result[:, column] += given[:, row] @ matrix
        else:
            for (row, column), matrix in self._block(into, of).items():
                result[:, row] += (matrix @ given[:, column].T).T
        return result.reshape(*vectors.shape[:-1], -1)

    def applied(self, vectors: Array, into: Sequence[str], of: Sequence[str], *, transposed: bool = False) -> Array:
        """Return the product of some blocks, or of their transposes, with one state or with each row of `vectors`.

        It takes the parts `of` some unknowns, and gives the parts `into` some. The others are zero.
        """
        layout = self.case.layout
        result = np.zeros(vectors.shape)
        for target in into:
            for source in of:
                part = layout.part(vectors, source)
                layout.part(result, target)[...] += self.product(target, source, part, transposed=transposed)
        return result

    def can_grow(self, group: Sequence[str]) -> bool:
        """Return whether a passive `group`'s own sources could make a disturbance of it grow.

        They cannot if each field's are a sink of that field, and no reaction amplifies a uniform disturbance.
        """
        responses = self._linearized.responses
        size = self.sample.transport.sweep.at_points.size
        rates = np.zeros((size, len(group), len(group)))
        for row, name in enumerate(group):
            for column, other in enumerate(group):
                rates[:, row, column] = np.ravel(responses.get(source_of(name), {}).get(other, 0.0))
            inflow = self.sample.transport.inflows.get(name)
            if inflow is not None and name in inflow.fields:
                flow = inflow.flow(self.case, self._state[None])
                if (
                    weighted_inflow_slopes(inflow.at_points, name, self.sample.side_settings[name], flow)[name].max()
                    > 0
                ):
                    return True
        least = _UNDERSHOOT * abs(rates.diagonal(axis1=1, axis2=2)).max()
        if (rates.diagonal(axis1=1, axis2=2) > least).any():
            return True
        return bool(len(group) > 1 and np.linalg.eigvals(rates[:: size // _MOST_POINTS + 1]).real.max() > least)
