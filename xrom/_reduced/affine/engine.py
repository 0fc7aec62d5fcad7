"""The engine of an affine case's model."""

from functools import partial

import numpy as np

from ..._case.anchors import Anchors
from ..._case.unknowns import VELOCITY
from ..._numerics.tangent import End
from ..._online.affine.dense import DenseEquations
from ..._online.affine.outputs import Outputs
from ..._online.affine.system import System
from ..._paper.preconditioners import Preconditioners
from ..._records.trained import Trained
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..engine import Engine, Neighbours, repeated_rows


class AffineEngine(Engine):
    """An affine case's model on one backend, with one way of evaluating the convection."""

    def __init__(self, trained: Trained, system: System) -> None:
        self._case = trained.case
        self.backend = system.backend
        self.system = system
        self.outputs = Outputs(system, trained.outputs)
        anchors = Anchors(trained.case.parameters, trained.anchors)
        self.preconditioners = Preconditioners(system, trained.case, trained.preconditioners, anchors)

    def chunks(self, count: int) -> list[slice]:
        return self.system.vector_chunks(count)

    def gradient_chunks(self, count: int) -> list[slice]:
        m = len(self._case.parameters.names)
        most_matrices = self.system.dense_chunks(count)[0].stop
        most_neighbours = self.system.vector_chunks(count * m)[0].stop
        return slices(count, min(most_matrices, most_neighbours // m))

    def equations(self, values: Array) -> DenseEquations:
        return DenseEquations.of(self.system, self.system.samples(self._case.weights(values)))

    def basis_coefficients(self, values: Array, x: DeviceArray, name: str) -> Array:
        weights = self._case.weights(values)
        if name == VELOCITY:
            return np.hstack([weights.boundary, self.backend.download(x)])
        return self.backend.download(self.system.pressure(self.system.samples(weights), x))

    def raw_outputs(self, values: Array, x: DeviceArray) -> Array:
        return self.backend.download(self.outputs.values(self._case.weights(values), x))

    def neighbours(self, values: Array, x: DeviceArray) -> list[End[Neighbours]]:
        system = self.system
        upload = self.backend.upload
        count, m = values.shape
        solutions = system.with_lifts(upload(self._case.weights(values).boundary), x)
        about = repeated_rows(self.backend, solutions, m)
        ends = []
        for weights, lengths, factors in self._case.weights_stencil(values.repeat(m, axis=0), np.tile(range(m), count)):
            neighbours = Neighbours(
                residual=partial(system.residual, system.samples(weights)),
                raw_outputs=partial(self.outputs.values, weights, about=about),
            )
            ends.append(End(neighbours, upload(lengths[:, None]), upload(factors[:, None])))
        return ends
