"""The unknowns of a case, and where each lies in a vector.

A *state* is one vector that holds all the unknowns of a flow. Code outside the physics loops over a layout's unknowns,
or asks for one by name. It never relies on their number or their order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from .._types import AnyArray, Array

VELOCITY = "velocity"
PRESSURE = "pressure"
TEMPERATURE = "temperature"
SWIRL = "swirl"  # the velocity around the axis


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
    # Of a *transported* one, which is a temperature or a species: the nodes at which it exists.
    extent: Array | None = field(default=None, compare=False)

    @property
    def transported(self) -> bool:
        """Whether it is a temperature or a species. Those are stabilised, and are as large as they vary."""
        return self.extent is not None

    @property
    def size(self) -> int:
        """The length of its vector."""
        return self.components * self.places * self.width

    def measured(self, vectors: Array) -> Array:
        """Return the entries of its `vectors` (..., size) that its norm is taken over: at the nodes, or the centres."""
        return vectors[..., :: self.width]

    def sized(self, vectors: Array) -> Array:
        """Return the numbers whose norm is its size. For a transported one, they are its departures from its mean."""
        if self.extent is None:
            return self.measured(vectors)
        own = vectors[..., self.extent]
        return own - own.mean(axis=-1, keepdims=True)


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

    def magnitudes(self, states: Array) -> Array:
        """Return the size of each unknown in some `states`, which its error is relative to: (..., unknowns)."""
        parts = {name: unknown.sized(self.part(states, name)) for name, unknown in self.unknowns.items()}
        return self.shared(np.sqrt(self.table({name: np.vecdot(part, part) for name, part in parts.items()})))

    def shared(self, norms: Array) -> Array:
        """Return some `norms` (..., unknowns), with the velocity's and the swirl's each an equal share of their whole.

        So if the errors of both are within a tolerance, the whole velocity's is.
        """
        if SWIRL not in self.unknowns:
            return norms
        share = np.hypot(self.column(norms, VELOCITY), self.column(norms, SWIRL)) * 0.5**0.5
        return self.table({name: self.column(norms, name) for name in self.names} | {VELOCITY: share, SWIRL: share})

    def with_swirl(self, errors: Array, name: str) -> Array:
        """Return one unknown's column of some relative `errors`. The velocity's includes any swirl."""
        return self.column(self.shared(errors) if name == VELOCITY else errors, name)

    def whole_velocity(self, states: Array) -> Array:
        """Return the velocity of some `states`, with any swirl as one more component."""
        if SWIRL not in self.unknowns:
            return self.velocity(states)
        return np.concatenate([self.velocity(states), self.part(states, SWIRL)], axis=-1)

    def speeds(self, states: Array) -> Array:
        """Return the norm of that."""
        velocity = self.whole_velocity(states)
        return np.sqrt(np.vecdot(velocity, velocity))


def flow_unknowns(dimension: int, nodes: int, cells: int) -> list[Unknown]:
    """Return the unknowns of an incompressible flow, on a mesh with so many `nodes` and `cells`."""
    return [
        Unknown(VELOCITY, nodal=True, components=dimension, places=nodes),
        Unknown(PRESSURE, nodal=False, components=1, places=cells, width=1 + dimension, multiplier=True),
    ]
