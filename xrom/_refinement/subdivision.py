"""The finer mesh that some children make, and the interpolation of fields on it.

New nodes are placed by their parent's own map from the reference cell, so curved sides keep their shape.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._fem.element import element
from .._mesh.mesh import Mesh, cell_type
from .._types import Array
from .children import Children

_ROUNDING = 1e-12  # in the reference cell


class Subdivision:
    """A coarse mesh, divided into some children."""

    def __init__(self, coarse: Mesh, children: Children) -> None:
        self.coarse = coarse
        self.parents = children.parents
        self._kind = cell_type(coarse)
        self._corners = coarse.cells[children.parents[:, None], children.corners]

        # Children lie in their parents in only a few ways.
        self._way, examples = _numbered(children.corners)
        corner_places = self._kind.places[children.corners[examples]]
        places = [corner_places[:, list(span)].mean(axis=1) for span in self._kind.spans]
        self._places = np.stack(places, axis=1)  # (ways, nodes, dimension), in the parent's reference cell

    @cached_property
    def fine(self) -> Mesh:
        """The finer mesh. It has the coarse one's regions and boundaries."""
        cells = self._cells()
        nodes = self.interpolation(self.coarse.cells, cells) @ self.coarse.nodes
        regions = {name: self.cells_in(own) for name, own in self.coarse.regions.items()}
        boundaries = {name: self.sides_on(own) for name, own in self.coarse.boundaries.items()}
        return Mesh(nodes, cells, regions, boundaries)

    def cells_in(self, coarse_cells: Array) -> Array:
        """Return the children of some coarse cells."""
        return np.flatnonzero(np.isin(self.parents, coarse_cells))

    def sides_on(self, coarse_sides: Array) -> Array:
        """Return the children's sides that lie on some coarse sides."""
        return np.flatnonzero(np.isin(self._parent_sides, coarse_sides))

    def _cells(self) -> Array:
        """Return the children's nodes (children, nodes). Two cells share the middle of any corners that they share."""
        kind = self._kind
        cells = np.empty((len(self.parents), kind.nodes), dtype=np.int64)
        count = 0
        for size in sorted({len(span) for span in kind.spans[:-1]}):
            columns = [node for node, span in enumerate(kind.spans[:-1]) if len(span) == size]
            spans = self._corners[:, [kind.spans[node] for node in columns]].reshape(-1, size)
            numbers, examples = _numbered(np.sort(spans, axis=1)[:, :3])  # Three corners fix a face.
            cells[:, columns] = count + numbers.reshape(len(cells), -1)
            count += len(examples)
        cells[:, -1] = count + np.arange(len(cells))

        # Numbering the nodes as they first appear keeps a cell's own close together in memory.
        first_appearances = _first_appearances(cells)
        new_numbers = np.empty_like(first_appearances)
        new_numbers[np.argsort(first_appearances)] = np.arange(len(new_numbers))
        return new_numbers[cells]

    @cached_property
    def _parent_sides(self) -> Array:
        """The coarse side on which each of the children's sides lies, or -1 if it is inside its parent."""
        kind = self._kind
        normals = element(kind).sides.normals
        levels = np.vecdot(kind.places[[side[0] for side in kind.sides]], normals.T)
        middles = self._places[:, [side[-1] for side in kind.sides]]
        lies_on = abs(middles @ normals - levels) < _ROUNDING  # (ways, the child's sides, the parent's sides)
        sides = len(kind.sides) * self.parents[:, None] + lies_on.argmax(axis=2)[self._way]
        return np.where(lies_on.any(axis=2)[self._way], sides, -1).ravel()

    @cached_property
    def _weights(self) -> Array:
        """The parent's basis functions at a child's nodes: (ways, the child's nodes, the parent's nodes)."""
        kind = self._kind
        values, _ = element(kind).tabulate(self._places.reshape(-1, kind.dimension).T)
        # Exact zeros and ones keep a node on a plane, such as the axis, exactly there.
        is_whole = abs(values - values.round()) < _ROUNDING
        return np.where(is_whole, values.round(), values).reshape(-1, kind.nodes, kind.nodes)

    def interpolation(self, coarse_cells: Array, fine_cells: Array) -> sparse.csr_array:
        """Return the matrix (fine nodes, coarse nodes) that interpolates a field on the finer mesh.

        The nodes are numbered as in the cells that are given, which may have been cut apart along a thin wall.
        """
        child, node = np.divmod(_first_appearances(fine_cells), self._kind.nodes)
        weights = sparse.csr_array(self._weights.reshape(-1, self._kind.nodes))
        rows = weights[self._way[child] * self._kind.nodes + node]
        parents = np.repeat(self.parents[child], np.diff(rows.indptr))
        columns = coarse_cells[parents, rows.indices]
        return sparse.csr_array((rows.data, columns, rows.indptr), (len(child), coarse_cells.max() + 1))

    def new_along(self) -> Array:
        """Return whether each node of each child lies between its parent's nodes, along each reference axis.

        The shape is (children, nodes, dimension).
        """
        in_halves = 2 * self._places
        return (abs(in_halves - in_halves.round()) > _ROUNDING)[self._way]


def _numbered(rows: Array) -> tuple[Array, Array]:
    """Return a number for each of some `rows` of integers, which equal rows share; and one row with each number."""
    numbers = np.zeros(len(rows), dtype=np.int64)
    base = rows.max() + 1
    for column in rows.T:
        if numbers.max() >= np.iinfo(np.int64).max // base - 1:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * base + column
    _, examples, numbers = np.unique(numbers, return_index=True, return_inverse=True)
    return numbers, examples


def _first_appearances(cells: Array) -> Array:
    """Return where each node first stands in the flattened `cells`: (nodes,)."""
    first = np.full(cells.max() + 1, cells.size)
    np.minimum.at(first, cells.ravel(), np.arange(cells.size))
    return first
