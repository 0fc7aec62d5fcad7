"""Some scalars' own part of Newton's matrix, for the iterative solver."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._case.unknowns import Layout
from .._fem.couplings import Couplings
from .._fem.two_level import TwoLevel
from .._numerics.iterative.gmres import LinearSystem
from .._types import Array

ACCURACY = 1e-5  # of a solve, unless less will do. The direct solver's penalty leaves about as much.
_ADVICE = (
    "A temperature or a species may have layers that are far thinner than the cells, or reactions that feed each "
    'other. Refine the mesh there, or use [solver] linear = "direct" on a mesh that fits.'
)


class ScalarBlock:
    """One scalar's equation, differentiated by that scalar."""

    def __init__(self, couplings: Couplings, name: str, shift: float) -> None:
        sample = couplings.sample
        self._levels = sample.transport.levels(name)
        self._local = couplings.cell_matrices([name], name)[name][0, 0]
        if shift:
            self._local += shift * sample.cell_mass(name)
        self.matrix: sparse.csr_array = sample.space.assemble(self._local)
        self._scale = float(abs(self.matrix.diagonal()).max())
        self._local = (self._local / self._scale).astype(np.float32)
        self._inverses = dict[bool, TwoLevel]()

    def inverse(self, transposed: bool) -> TwoLevel:
        """Return the preconditioner of the block, or of its transpose."""
        if transposed not in self._inverses:
            self._inverses[transposed] = TwoLevel(self._levels, self._local.copy(), self._scale, transposed=transposed)
        return self._inverses[transposed]


class ScalarBlocks:
    """The blocks among some scalars, whose vectors lie end to end."""

    def __init__(self, couplings: Couplings, names: tuple[str, ...], shift: float) -> None:
        self._couplings = couplings
        self.names = names
        self._shift = shift
        self.layout = Layout({name: couplings.case.layout.sizes[name] for name in names})
        self._free_spaces = couplings.sample.transport.free_spaces

    @cached_property
    def _blocks(self) -> dict[str, ScalarBlock]:
        return {name: ScalarBlock(self._couplings, name, self._shift) for name in self.names}

    def free_parts(self, vector: Array) -> Array:
        """Return what the scalars' conditions leave free of a `vector`."""
        return np.concatenate(
            [self._free_spaces[name].project(part) for name, part in self.layout.parts(vector).items()]
        )

    def _from_others(self, name: str, parts: dict[str, Array], transposed: bool) -> Array | float:
        """Return what some `parts` of a vector add to another scalar's rows."""
        others = (other for other in parts if other != name)
        return sum((self._couplings.product(name, other, parts[other], transposed=transposed) for other in others), 0.0)

    def product(self, vector: Array, transposed: bool) -> Array:
        """Return the product with a free `vector`, on every row."""
        parts = self.layout.parts(vector)
        rows = []
        for name, block in self._blocks.items():
            matrix = block.matrix.T if transposed else block.matrix
            rows.append(matrix @ parts[name] + self._from_others(name, parts, transposed))
        return np.concatenate(rows)

    def preconditioned(self, residual: Array, transposed: bool) -> Array:
        """Return about the solution for a `residual`, from one scalar after another."""
        found = dict[str, Array]()
        for name, rows in self.layout.parts(residual).items():
            found[name] = (
                self._blocks[name].inverse(transposed).solve(rows - self._from_others(name, found, transposed))
            )
        return self.layout.joined(found)

    def weights(self, stiffness: float, transposed: bool) -> Array:
        """Return the rows' weights, beside those of momentum rows whose diagonal is a typical `stiffness`."""
        weights = {}
        for name, block in self._blocks.items():
            diagonal = block.inverse(transposed).stiffness
            # As if its rows and its columns had been scaled to the velocity's.
            unit = self._couplings.units[name]
            ratio = np.median(diagonal) / stiffness
            weights[name] = (unit if transposed else 1 / (unit * ratio)) / np.sqrt(diagonal / ratio)
        return self.layout.joined(weights)

    def solve(self, loads: Array, *, transposed: bool = False, accuracy: float = ACCURACY) -> Array:
        """Return the free values for a load, or for each column of `loads`."""
        system = LinearSystem(
            product=lambda vector: self.free_parts(self.product(vector, transposed)),
            preconditioner=lambda residual: self.preconditioned(residual, transposed),
            weights=self.weights(1.0, transposed),
            advice=lambda: _ADVICE,
        )
        rows = np.array([self.free_parts(load) for load in loads.reshape(len(loads), -1).T])
        return system.solve_each(rows, accuracy).T.reshape(loads.shape)
