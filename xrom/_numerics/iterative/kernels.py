"""The compiled loops of the iterative solver.

A sparse matrix is in compressed rows: `starts`, ascending `columns`, and `values` in single precision. It multiplies
tables (rows, SHORT_LANES), so that one pass serves every component of a velocity.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.compiling import compiled
from ..._runtime.vectors import (
    DOUBLE_LANES,
    SHORT_LANES,
    load,
    load_short,
    load_widened,
    minus_product,
    plus,
    product,
    spread,
    spread_short,
    store,
)
from ..._types import Array

CELLS_AT_ONCE = 32
_LEAST_PIVOT = np.float32(0.05)  # of the diagonal entry


@compiled
def _less_row(total: Any, columns: Array, values: Array, start: int, stop: int, table: Array) -> Any:
    """Return a short vector less the product of some entries with a `table`. Four sums keep the processor busy."""
    second = third = fourth = spread_short(np.float32(0))
    whole = stop - (stop - start) % 4
    for k in range(start, whole, 4):
        at = np.uint64(k)  # An unsigned index needs no test for being negative.
        total = minus_product(total, spread_short(values[at]), load_short(table, columns[at]))
        at += np.uint64(1)
        second = minus_product(second, spread_short(values[at]), load_short(table, columns[at]))
        at += np.uint64(1)
        third = minus_product(third, spread_short(values[at]), load_short(table, columns[at]))
        at += np.uint64(1)
        fourth = minus_product(fourth, spread_short(values[at]), load_short(table, columns[at]))
    for k in range(whole, stop):
        total = minus_product(total, spread_short(values[k]), load_short(table, columns[k]))
    return plus(plus(total, second), plus(third, fourth))


@compiled
def subtract_product(
    first: int, last: int, starts: Array, columns: Array, values: Array, table: Array, out: Array
) -> None:
    """Take the product of a sparse matrix and a `table` from some rows of `out`."""
    for row in range(first, last):
        store(out, row, _less_row(load_short(out, row), columns, values, starts[row], starts[row + 1], table))


@compiled
def places_in_rows(cells: Array, starts: Array, columns: Array, out: Array) -> None:
    """Put in `out` (cells, nodes, nodes) each cell entry's place within its row. `cells` has -1 for no row."""
    place_of_column = np.zeros(len(starts), dtype=np.int32)
    for cell in range(len(cells)):
        for i, row in enumerate(cells[cell]):
            if row < 0:
                continue
            for k in range(starts[row], starts[row + 1]):
                place_of_column[columns[k]] = k - starts[row]
            for j, column in enumerate(cells[cell]):
                out[cell, i, j] = place_of_column[column]


@compiled
def add_cell_matrices(cells: Array, starts: Array, places: Array, local: Array, values: Array) -> None:
    """Add the cell matrices `local` to the `values` of a sparse matrix."""
    for cell in range(len(cells)):
        for i, row in enumerate(cells[cell]):
            if row < 0:
                continue
            for j, column in enumerate(cells[cell]):
                if column >= 0:
                    values[starts[row] + places[cell, i, j]] += local[cell, i, j]


@compiled
def read_cell_matrices(cells: Array, starts: Array, places: Array, values: Array, local: Array) -> None:
    """Set each entry of the cell matrices `local` to the sparse matrix's value there. Every node must have a row."""
    for cell in range(len(cells)):
        for i, row in enumerate(cells[cell]):
            for j in range(cells.shape[1]):
                local[cell, i, j] = values[starts[row] + places[cell, i, j]]


@compiled
def factorize_incompletely(
    first: int, last: int, starts: Array, columns: Array, diagonals: Array, values: Array
) -> None:
    """Turn some rows of a matrix into those of its LU factors with no fill. The pivots are stored inverted.

    `diagonals` has the places of the diagonal entries. A pivot that has all but vanished is replaced by its entry.
    """
    row_values = np.zeros(len(starts), dtype=np.float32)  # Only its entries in the row's own columns are read.
    for row in range(first, last):
        for k in range(starts[row], starts[row + 1]):
            row_values[columns[k]] = values[k]
        for k in range(starts[row], diagonals[row]):
            earlier = columns[k]
            multiplier = row_values[earlier] * values[diagonals[earlier]]
            values[k] = multiplier
            for other in range(np.uint64(diagonals[earlier] + 1), np.uint64(starts[earlier + 1])):
                row_values[columns[other]] -= multiplier * values[other]
        for k in range(diagonals[row] + 1, starts[row + 1]):
            values[k] = row_values[columns[k]]
        entry = abs(values[diagonals[row]])
        values[diagonals[row]] = 1 / (row_values[row] if row_values[row] > _LEAST_PIVOT * entry else entry)


@compiled
def substitute_forwards(
    first: int, last: int, starts: Array, columns: Array, diagonals: Array, values: Array, table: Array
) -> None:
    """Solve with the lower factor, in some rows of a `table`."""
    for row in range(first, last):
        store(table, row, _less_row(load_short(table, row), columns, values, starts[row], diagonals[row], table))


@compiled
def substitute_backwards(
    first: int, last: int, starts: Array, columns: Array, diagonals: Array, values: Array, table: Array
) -> None:
    """Solve with the upper factor, in some rows of a `table`."""
    for row in range(last - 1, first - 1, -1):
        left = _less_row(load_short(table, row), columns, values, diagonals[row] + 1, starts[row + 1], table)
        store(table, row, product(left, spread_short(values[diagonals[row]])))


@compiled
def gather_rows(rows: Array, nodal: Array, scale: float, table: Array) -> None:
    """Add `nodal` values (components, nodes), times a `scale`, to the `table` rows that the nodes have."""
    for node, row in enumerate(rows):
        if row >= 0:
            for component in range(len(nodal)):
                table[row, component] += scale * nodal[component, node]


@compiled
def scatter_rows(rows: Array, table: Array, scale: float, nodal: Array) -> None:
    """Do the transpose of `gather_rows`."""
    for node, row in enumerate(rows):
        if row >= 0:
            for component in range(len(nodal)):
                nodal[component, node] += scale * table[row, component]


class Basis(NamedTuple):
    """A reference basis's values and then its derivatives, as a table (parts * points, nodes).

    Only its first rows are stored. Each of the others is a short sum of those.
    """

    first_rows: Array
    sources: Array  # (other rows, summands): which of the first rows each is a sum of
    shares: Array  # the same shape


@compiled
def _derive(basis: Basis, table: Array, width: int) -> None:
    """Fill the other rows of a flat `table` of this `width`, from its first rows."""
    for row in range(len(basis.sources)):
        start = (len(basis.first_rows) + row) * width
        for lane in range(0, width, DOUBLE_LANES):
            total = spread(0.0)
            for k in range(basis.sources.shape[1]):
                source = load(table, basis.sources[row, k] * width + lane)
                total = minus_product(total, spread(-basis.shares[row, k]), source)
            store(table, start + lane, total)


@compiled
def _derive_transposed(basis: Basis, table: Array, width: int) -> None:
    """Do the transpose of `_derive`."""
    for row in range(len(basis.sources)):
        start = (len(basis.first_rows) + row) * width
        for k in range(basis.sources.shape[1]):
            negated = spread(-basis.shares[row, k])
            target = basis.sources[row, k] * width
            for lane in range(0, width, DOUBLE_LANES):
                store(
                    table, target + lane, minus_product(load(table, target + lane), negated, load(table, start + lane))
                )


@compiled
def _weigh(terms: Array, factors: Array, points: int, width: int, fields: Array, negated: Array) -> None:
    """Set minus what multiplies the test functions in a group of cells, from its `fields`. The arrays are flat."""
    for start in range(0, len(negated), DOUBLE_LANES):
        store(negated, start, spread(0.0))
    for term in range(len(terms)):
        into = terms[term, 1] * points * width + terms[term, 0] * CELLS_AT_ONCE
        out_of = terms[term, 3] * points * width + terms[term, 2] * CELLS_AT_ONCE
        of_factor = terms[term, 4] * points * CELLS_AT_ONCE
        for point in range(points):
            for lane in range(0, CELLS_AT_ONCE, DOUBLE_LANES):
                factor = load_widened(factors, of_factor + point * CELLS_AT_ONCE + lane)
                at = point * width + lane
                store(negated, into + at, minus_product(load(negated, into + at), factor, load(fields, out_of + at)))


@compiled
def add_terms(basis: Basis, nodes: Array, terms: Array, factors: Array, scale: float, nodal: Array, out: Array) -> None:
    """Add to `out` the product of `nodal` values (components, nodes) with a matrix that is given at points.

    Args:
        basis: The reference basis.
        nodes: The nodes (groups, nodes, CELLS_AT_ONCE) of each group of cells.
        terms: Each term's row component, test part, column component, trial part, and the number of its factor.
        factors: Those factors (groups, factors, points, CELLS_AT_ONCE).
        scale: What multiplies them all.
        nodal: The vector.
        out: Its product is added here.
    """
    components = len(nodal)
    first = len(basis.first_rows)
    width = components * CELLS_AT_ONCE
    local = np.empty((nodes.shape[1], width))
    fields = np.empty((first + len(basis.sources), width))
    negated = np.empty_like(fields)
    for group in range(len(nodes)):
        for node in range(len(local)):
            for component in range(components):
                for cell in range(CELLS_AT_ONCE):
                    local[node, component * CELLS_AT_ONCE + cell] = nodal[component, nodes[group, node, cell]]
        np.dot(basis.first_rows, local, fields[:first])
        _derive(basis, fields.ravel(), width)
        _weigh(terms, factors[group].ravel(), factors.shape[2], width, fields.ravel(), negated.ravel())
        _derive_transposed(basis, negated.ravel(), width)
        np.dot(basis.first_rows.T, negated[:first], local)
        for node in range(len(local)):
            for component in range(components):
                for cell in range(CELLS_AT_ONCE):
                    out[component, nodes[group, node, cell]] -= scale * local[node, component * CELLS_AT_ONCE + cell]


@compiled
def add_gradient(first: int, last: int, cells: Array, blocks: Array, pressure: Array, out: Array) -> None:
    """Add some cells' share of B^T p to `out` (dimension, nodes). `blocks` is (cells, width, dimension * nodes)."""
    local = np.empty(blocks.shape[2])
    for cell in range(first, last):
        local[:] = 0
        for part in range(blocks.shape[1]):
            for k in range(len(local)):
                local[k] += pressure[cell, part] * blocks[cell, part, k]
        for component in range(len(out)):
            for k in range(cells.shape[1]):
                out[component, cells[cell, k]] += local[component * cells.shape[1] + k]


@compiled
def put_divergence(first: int, last: int, cells: Array, blocks: Array, velocity: Array, out: Array) -> None:
    """Put some cells' rows of B u in `out` (cells, width)."""
    local = np.empty(blocks.shape[2])
    whole = len(local) - len(local) % SHORT_LANES
    sums = np.empty(SHORT_LANES)
    for cell in range(first, last):
        for component in range(len(velocity)):
            for k in range(cells.shape[1]):
                local[component * cells.shape[1] + k] = velocity[component, cells[cell, k]]
        for part in range(blocks.shape[1]):
            row = blocks[cell, part]
            negated = spread_short(0.0)
            for k in range(0, whole, SHORT_LANES):
                negated = minus_product(negated, load_short(row, k), load_short(local, k))
            store(sums, 0, negated)
            total = -(sums[0] + sums[1]) - (sums[2] + sums[3])
            for k in range(whole, len(local)):
                total += row[k] * local[k]
            out[cell, part] = total
