"""The unknowns of a case, and where each lies in a vector.

A *state* is one vector that holds all the unknowns of a flow. Code outside the physics loops over a layout's unknowns,
or asks for one by name. It never relies on their number or their order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._types import AnyArray, Array

VELOCITY = "velocity"
PRESSURE = "pressure"


@dataclass(frozen=True)
class Unknown:
    """One field that the equations are solved for.

    A `nodal` one is continuous and quadratic. Its vector has every node's first component, then every node's second,
    and so on. Any other is linear on each cell. Its vector has each cell's central value and slopes, cell by cell.
    """

    name: str
    nodal: bool
    components: int
    places: int  # the number of nodes, or of cells
    width: int = 1  # the numbers that one component has at each place
    multiplier: bool = False  # whether it enforces a constraint, as the pressure does, and so does no work

    @property
    def size(self) -> int:
        """The length of its vector."""
        return self.components * self.places * self.width

    def measured(self, vectors: Array) -> Array:
        """Return the entries of its `vectors` (..., size) that its norm is taken over: at the nodes, or the centres."""
        return vectors[..., :: self.width]


class Layout:
    """Named parts that lie end to end in a vector. Its methods take one vector, or any array with those as rows."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = dict(sizes)
        self.names = tuple(sizes)
        self.size = sum(sizes.values())
        ends = accumulate(sizes.values())
        self._spans = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    def __len__(self) -> int:
        return len(self.names)

    def part(self, vectors: AnyArray, name: str) -> AnyArray:
        """Return one part of some `vectors`, as a view."""
        return vectors[..., self._spans[name]]

    def parts(self, vectors: AnyArray) -> dict[str, AnyArray]:
        """Return every part of some `vectors` by name, as views."""
        return {name: self.part(vectors, name) for name in self.names}

    def joined(self, parts: Mapping[str, Array]) -> Array:
        """Return the vectors that have these `parts`, and zeros for any other."""
        rows = next(iter(parts.values())).shape[:-1]
        vectors = np.empty((*rows, self.size))
        for name, span in self._spans.items():
            vectors[..., span] = parts.get(name, 0.0)
        return vectors

    def table(self, columns: Mapping[str, Array | float]) -> Array:
        """Return an array (parts,) or (B, parts) with one column for each part, from those `columns` by name."""
        return np.stack([columns[name] for name in self.names], axis=-1)

    def column(self, table: Array, name: str) -> Array:
        """Return one part's column of a `table` (..., parts), as a view."""
        return table[..., self.names.index(name)]

    def repeated(self, table: Array) -> Array:
        """Return the vectors whose every entry is the number that the `table` (..., parts) has for its part."""
        return np.repeat(table, list(self.sizes.values()), axis=-1)


class StateLayout(Layout):
    """The unknowns of one case on its mesh, and where each lies in a state. A residual is laid out alike."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        super().__init__({unknown.name: unknown.size for unknown in unknowns})
        self.unknowns = {unknown.name: unknown for unknown in unknowns}

    def velocity(self, states: Array) -> Array:
        """Return the velocity of some `states`, as a view. Of a residual, it gives the momentum rows."""
        return states[..., self._spans[VELOCITY]]

    def pressure(self, states: Array) -> Array:
        """Return the pressure of some `states`, as a view. Of a residual, it gives the continuity rows."""
        return states[..., self._spans[PRESSURE]]

    def measured(self, states: Array) -> dict[str, Array]:
        """Return the entries of some `states` that each unknown's norm is taken over, by name."""
        return {name: unknown.measured(self.part(states, name)) for name, unknown in self.unknowns.items()}

    def norms(self, states: Array) -> Array:
        """Return the norm of each unknown in some `states`: (..., unknowns)."""
        return np.sqrt(self.table({name: np.vecdot(part, part) for name, part in self.measured(states).items()}))


def flow_unknowns(dimension: int, nodes: int, cells: int) -> list[Unknown]:
    """Return the unknowns of an incompressible flow, on a mesh with so many `nodes` and `cells`."""
    return [
        Unknown(VELOCITY, nodal=True, components=dimension, places=nodes),
        Unknown(PRESSURE, nodal=False, components=1, places=cells, width=1 + dimension, multiplier=True),
    ]
