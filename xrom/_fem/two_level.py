"""The preconditioner of one nodal unknown: a direct solve at the cells' corners, and a smoother on all the nodes.

One scalar matrix serves all the components.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.iterative import kernels
from .._numerics.iterative.smoother import Smoother, Sparsity
from .._runtime.vectors import SHORT_LANES
from .._types import Array
from .constraints import FreeSpace
from .corners import corner_shares, straightening
from .pattern import Pattern
from .space import Space

_HOLD = 1e-6  # of the diagonal. It holds a component that no condition fixes, and is above the matrix's rounding.


class _Coarse(NamedTuple):
    """The coarse unknowns of those components that share a factorisation."""

    pattern: Pattern
    prolongation: sparse.csr_array  # from them to a flattened table
    restriction: sparse.csr_array  # its transpose
    columns: int  # of the right-hand side: one for each component, unless the pattern has them all at each corner


class Levels:
    """The fine and the coarse unknowns that one nodal unknown's conditions leave free."""

    def __init__(self, space: Space, free: FreeSpace, *, may_turn: bool = False) -> None:
        """Order the unknowns. If the walls `may_turn` with the shape, the components are never taken apart."""
        mesh = space.mesh
        self._masters = np.unique(free.masters[free.nodes])
        numbers = np.full(space.n_nodes, -1)
        numbers[self._masters] = np.arange(len(self._masters))
        numbers = np.where(free.nodes, numbers[free.masters], -1)
        self.sparsity = Sparsity(numbers[mesh.cells], len(self._masters))
        self.rows = self.sparsity.rows[numbers]  # of each node, or -1
        self.shares = corner_shares(mesh).astype(np.float32)
        self._interpolation = straightening(mesh)[self._masters[self.sparsity.order]]
        self._use(free)

        groups = None if may_turn else free.separated()
        if groups is None:
            self.coarse = [self._together(Pattern(mesh, free, corners_only=True))]
        else:
            self.coarse = [self._apart(Pattern(mesh, own, corners_only=True), lanes) for lanes, own in groups]

    def _use(self, free: FreeSpace) -> None:
        self.components = free.components
        confined_nodes, projectors = free.confinements
        rows, first = np.unique(self.rows[confined_nodes], return_index=True)
        self._confined_rows = rows[rows >= 0]
        self._projectors = projectors[first[rows >= 0]].astype(np.float32)

    def _apart(self, pattern: Pattern, components: list[int]) -> _Coarse:
        lanes = sparse.csr_array(np.eye(SHORT_LANES)[:, components])
        return _coarse(pattern, sparse.kron(self._interpolation @ pattern.scatter, lanes), len(components))

    def _together(self, pattern: Pattern) -> _Coarse:
        lanes = [sparse.csr_array(lane[:, None]) for lane in np.eye(SHORT_LANES)[: self.components]]
        from_nodes = sparse.hstack([sparse.kron(self._interpolation, lane) for lane in lanes], format="csr")
        return _coarse(pattern, from_nodes @ pattern.scatter, 1)

    def turned(self, free: FreeSpace) -> "Levels":
        """Return the levels of a moved mesh, whose boundaries allow other directions."""
        moved = copy.copy(self)
        moved._use(free)  # noqa: SLF001
        moved.coarse = [self._together(self.coarse[0].pattern.turned(free))]
        return moved

    def confine(self, table: Array) -> None:
        """Keep only the directions that are allowed in each row of a `table`."""
        own = table[:, : self.components]
        own[self._confined_rows] = np.matvec(self._projectors, own[self._confined_rows])


def _coarse(pattern: Pattern, prolongation: sparse.sparray, columns: int) -> _Coarse:
    in_single = sparse.csr_array(prolongation, dtype=np.float32)
    in_single.eliminate_zeros()
    return _Coarse(pattern, in_single, in_single.T.tocsr(), columns)


def _hold_inflow(cells: Array, local: Array) -> None:
    """Add to the diagonal of some cell matrices what fluid that enters through an opening takes from it.

    Otherwise their sum may be nearly singular. A column's sum is the flow out through the boundary at its node.
    """
    rows = cells + 1  # The first is for the nodes that have none.
    outflow = np.bincount(rows.ravel(), local.sum(axis=1).ravel())
    for_each_cell = (-outflow / 2).clip(0) / np.bincount(rows.ravel()).clip(1)
    for_each_cell[0] = 0
    diagonal = np.arange(cells.shape[1])
    local[:, diagonal, diagonal] += for_each_cell[rows]


class TwoLevel:
    """An approximate inverse of one scalar matrix, for every component of a nodal unknown."""

    def __init__(self, levels: Levels, local: Array, scale: float, *, transposed: bool = False) -> None:
        """Prepare for `scale` times the sum of some cell matrices in single precision, or for its transpose.

        `local` (cells, nodes, nodes) is changed.
        """
        self._levels = levels
        self._scale = scale
        _hold_inflow(levels.sparsity.cells, local)
        local = np.ascontiguousarray(local.mT) if transposed else local
        self._smoother = Smoother(levels.sparsity, local)
        at_corners = (levels.shares.T @ local @ levels.shares).astype(float)
        corners = np.arange(at_corners.shape[1])
        at_corners[:, corners, corners] += _HOLD * abs(at_corners[:, corners, corners])
        self._factors = []
        for coarse in levels.coarse:
            each_component = np.eye(coarse.pattern.tree.width)[:, None, :, None]
            self._factors.append(coarse.pattern.factorize(each_component * at_corners[:, None, :, None]))

    @cached_property
    def stiffness(self) -> Array:
        """The size of the matrix's row at each node. A fixed node has a typical one."""
        in_rows = self._smoother.stiffness.astype(float)
        typical = np.median(in_rows) if len(in_rows) else 1.0
        return self._scale * np.append(in_rows, typical)[self._levels.rows]

    def _corrected_at_corners(self, residual: Array) -> Array:
        result = np.zeros(residual.size, dtype=np.float32)
        for coarse, factor in zip(self._levels.coarse, self._factors, strict=True):
            loads = (coarse.restriction @ residual.ravel()).reshape(-1, coarse.columns)
            result += coarse.prolongation @ factor.solve(loads).astype(np.float32).ravel()
        return result.reshape(residual.shape)

    def solve(self, load: Array) -> Array:
        """Return about the free values that give a `load`. Both are laid out as the unknown is."""
        levels = self._levels
        result = np.zeros(len(load))
        size = max(load.max(), -load.min())
        if size == 0:
            return result
        residual = levels.sparsity.table()
        kernels.gather_rows(levels.rows, load.reshape(levels.components, -1), 1 / size, residual)
        levels.confine(residual)
        total = self._corrected_at_corners(residual)
        levels.confine(total)
        self._smoother.subtract_product(total, residual)
        levels.confine(residual)
        self._smoother.solve(residual)
        levels.confine(residual)
        total += residual
        kernels.scatter_rows(levels.rows, total, size / self._scale, result.reshape(levels.components, -1))
        return result
