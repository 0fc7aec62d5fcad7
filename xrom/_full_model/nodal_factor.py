"""Newton's matrix of some nodal unknowns together, factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._case.unknowns import VELOCITY
from .._fem.couplings import Couplings
from .._fem.pattern import Pattern
from .._numerics.direct.solver import Factorization
from .._types import Array


@dataclass(frozen=True, eq=False)
class NodalFactor:
    """The factors of a matrix over some nodal unknowns, whose vectors lie end to end."""

    names: tuple[str, ...]
    pattern: Pattern
    lu: Factorization
    scales: tuple[Array, Array] | None = None  # by which its rows and its columns were multiplied, if they were

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """Return the free values for a load, or for each column of `loads`."""
        if self.scales is None:
            return self.pattern.solve(self.lu, loads, transposed=transposed)
        before, after = self.scales[::-1] if transposed else self.scales
        return (self.pattern.solve(self.lu, (loads.T * before).T, transposed=transposed).T * after).T


def _typical_diagonal(block: Array) -> float:
    """Return the median of the diagonal entries of some cell matrices (cells, nodes, nodes) that do not vanish."""
    diagonal = abs(block.diagonal(axis1=1, axis2=2))
    return float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0


def factor_together(
    couplings: Couplings,
    names: tuple[str, ...],
    pattern: Pattern,
    shift: float,
    momentum: Callable[[], tuple[Array, float]] | None = None,
) -> NodalFactor:
    """Factorise the blocks among some unknowns, with `shift` times each scalar's mass matrix added.

    If the first of the `names` is the velocity, `momentum` gives its own block's cell matrices, and the size of
    diagonal that the other rows are to have. The unknowns' units differ by many decades, so they are scaled alike for
    pivoting.
    """
    space = couplings.sample.space
    widths = [couplings.case.layout.unknowns[name].components for name in names]
    starts = dict(zip(names, accumulate([0, *widths]), strict=False))
    nodes = len(space.connectivity)
    local = np.zeros((space.n_cells, sum(widths), nodes, sum(widths), nodes))
    wanted_diagonal = 1.0
    if momentum is not None:
        local[:, : widths[0], :, : widths[0]], wanted_diagonal = momentum()
    for column in names:
        for row, blocks in couplings.cell_matrices(names, column).items():
            for (own, other), block in blocks.items():
                local[:, starts[row] + own, :, starts[column] + other] = block

    scalars = [name for name in names if name != VELOCITY]
    of_rows = np.ones(sum(widths))
    of_columns = np.ones(sum(widths))
    for name in scalars:
        own_block = local[:, starts[name], :, starts[name]]
        of_columns[starts[name]] = couplings.units[name]
        of_rows[starts[name]] = wanted_diagonal / (couplings.units[name] * _typical_diagonal(own_block))
        if shift:
            own_block += shift * couplings.sample.cell_mass(name)
    if len(names) == 1:
        return NodalFactor(names, pattern, pattern.factorize(local, symmetric=False))
    local *= np.outer(of_rows, of_columns)[:, None, :, None]
    scales = (np.repeat(of_rows, space.n_nodes), np.repeat(of_columns, space.n_nodes))
    return NodalFactor(names, pattern, pattern.factorize(local, symmetric=False), scales)
