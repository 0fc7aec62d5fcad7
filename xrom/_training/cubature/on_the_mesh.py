"""A reduced flow's exact residual, from every cell of the mesh. All that stands in for the mesh is fitted to it."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._backends.compiled import CompiledBackend
from ..._case.blocks import block_spans
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._online.cubature.tables import Inputs
from ..._physics.integrands import stacked
from ..._reduced.cubature.projection import Projection, turning_unknowns
from ..._runtime.spilling import spillable
from ..._runtime.threads import serial_blas, slices, thread_map
from ..._types import Array

_CHUNK = 64  # samples that are held on the mesh at once,
_MOST_NUMBERS = 2**23  # unless they have more unknowns than this in all


class Exact(NamedTuple):
    """What the whole mesh gives for some reduced flows."""

    rows: Array  # (B, rows + the forces' tests): the cells' share of the residual, as fitted weights give it
    tested: Array  # (B, blocks, tests): each block of the whole residual, against some other tests


class OnTheMesh:
    """The evaluator of one set of bases' flows on the whole mesh, in one precision."""

    def __init__(self, projection: Projection, precision: str, tests: Array) -> None:
        """Prepare to test residuals with the bases, and with some other `tests` (tests, size)."""
        model = projection.model
        self.backend = CompiledBackend(precision)
        self._projection = projection
        self._layout = model.case.layout
        self._sweep = model.sweep(precision)
        bases = projection.bases.by_unknown | {PRESSURE: projection.bases.pressure[1:]}
        self._bases = {name: self.backend.upload(bases[name]) for name in self._layout.names}
        self._tests = tests
        if tests.dtype != precision:
            self._tests = spillable(tests.shape, model.memory, precision)
            self._tests[...] = tests
        self._blocks = block_spans(model.case, self._layout)
        self.layout_of_rows = projection.rows
        self._reactions = self.backend.upload(projection.reactions.tests)
        self._displacements = self.backend.upload(projection.expansions.displacements)
        terms = len(model.case.shape.terms.coefficients)
        self._formula_modes = projection.expansions.displacements[terms:, model.motion.formula_unknowns]

    def _flows(self, inputs: Inputs, x: Array) -> tuple[Array | None, Array]:
        """Return the displacements and the states of some reduced flows."""
        upload = self.backend.upload
        expanded = self._projection.expanded(inputs, x)
        states = np.hstack([upload(expanded[name]) @ basis for name, basis in self._bases.items()])
        return self._shapes(inputs) if len(self._displacements) else None, states

    def _shapes(self, inputs: Inputs) -> Array:
        """Return some samples' displacements: from the model's short sums, but for any sample that those do not fit."""
        motion = self._projection.model.motion
        displacements = self.backend.upload(inputs.motion) @ self._displacements
        if motion.shape.formulas:
            of_formulas = inputs.motion[:, len(motion.terms) :]
            misfits = norm(of_formulas @ self._formula_modes - motion.formula_values(inputs.values), axis=1)
            unfit = np.flatnonzero(misfits > self._projection.expansions.motion_limit)
            if len(unfit):
                displacements[unfit] = motion.displacements(inputs.values[unfit])
        return displacements

    def features(self, inputs: Inputs, x: Array) -> Array:
        """Return a few flows' integrand, along the reference cell's axes: (B, components, every point)."""
        integrand = self._sweep.integrand(inputs.values, *self._flows(inputs, x))
        return np.asarray(stacked(integrand[name] for name in self._layout.names)).swapaxes(0, 1)

    def _complete(self, inputs: Inputs, displacements: Array | None, states: Array, rows: Array) -> None:
        """Turn the cells' `rows` into the whole residual, as far as a test among the free velocities can tell."""
        model = self._projection.model
        case = model.case
        momentum = self._layout.velocity(rows)
        model.add_boundary(inputs.values, displacements, states, rows)
        if model.turning is not None:  # A test that suits another shape must not feel this one's walls.
            unknowns = turning_unknowns(model)
            at_nodes = momentum[:, unknowns].reshape(len(rows), -1, case.dimension, 1)
            momentum[:, unknowns] += (inputs.turns @ at_nodes).reshape(len(rows), -1)
        model.equations.spread_net_flux(self._layout.pressure(rows))

    def exact(self, inputs: Inputs, x: Array, *, tested: bool = False) -> Exact:
        """Return what the mesh gives for the flows whose unknowns are `x`. The other tests count only if `tested`."""

        def run(chunk: slice) -> Exact:
            own = inputs.at(chunk)
            with serial_blas(), np.errstate(all="ignore"):
                displacements, states = self._flows(own, x[chunk])
                rows = self._sweep.rows(own.values, displacements, states)
                of_bases = [self._layout.part(rows, name) @ basis.T for name, basis in self._bases.items()]
                of_forces = self._layout.part(rows, VELOCITY) @ self._reactions.T
                if not tested:
                    return Exact(np.hstack([*of_bases, of_forces]), rows[:, :0])
                self._complete(own, displacements, states, rows)
                by_block = [rows[:, span] @ self._tests[:, span].T for span in self._blocks]
                return Exact(np.hstack([*of_bases, of_forces]), np.stack(by_block, axis=1))

        parts = thread_map(run, slices(len(x), min(_CHUNK, _MOST_NUMBERS // self._layout.size)))
        return Exact(*map(np.vstack, zip(*parts, strict=True)))
