"""The paper's preconditioners for BiCGSTAB, held as explicit inverses so that applying one is a product."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backends.stacks import Inverses
from .._case.anchors import Anchors
from .._case.case import Case
from .._online.affine.dense import DenseEquations, by_inertia
from .._online.affine.system import Samples, System
from .._types import Array, DeviceArray
from .bicgstab import Preconditioner
from .reduced_picard import SaddleEquations

OFFLINE = ("stokes", "navier-stokes")
NAMES = (*OFFLINE, "online-stokes", "online-navier-stokes", "blended")
_FLOW_TOL = 1e-4  # to which the flow of a Navier-Stokes preconditioner is solved
_FLOW_STEPS = 100


def inverses(equations: DenseEquations, samples: Samples, *, navier_stokes: bool) -> DeviceArray:
    """Return each sample's inverse Stokes matrix, or its inverse Picard matrix at its reduced solution."""
    system = equations.system
    backend = system.backend
    if not navier_stokes:
        return backend.inverse(equations.stokes)
    x = by_inertia(DenseEquations.of(system, samples), _FLOW_TOL, _FLOW_STEPS).x
    supremizers_and_pressure = backend.zeros(x.shape[0], equations.rhs.shape[1] - system.k)
    x = system.xp.concat([x, supremizers_and_pressure], axis=1)
    return backend.inverse(equations.matrices(x, newton=False))


def offline_inverse(case: Case, system: System, name: str) -> Array:
    """Return the inverse of the saddle-point Stokes or Navier-Stokes matrix at the mean parameter, on NumPy.

    If no flow is found there, the Navier-Stokes matrix has only its Stokes part.
    """
    samples = system.samples(case.weights(case.parameters.center[None]))
    with system.backend.scope():
        found = inverses(SaddleEquations.of(system, samples), samples, navier_stokes=name != "stokes")
    inverse: Array = system.backend.download(found)[0]
    if name == "stokes" or np.isfinite(inverse).all():
        return inverse
    return offline_inverse(case, system, "stokes")


class _Shared(NamedTuple):
    """A few inverses for the whole batch, so that applying them is one matrix product."""

    xp: Any
    transposes: DeviceArray  # (n, inverses * n), side by side
    choice: DeviceArray | None = None  # (B, 1, inverses): a 1 for the one that each sample uses

    def solve(self, rhs: DeviceArray) -> DeviceArray:
        products = rhs @ self.transposes
        if self.choice is None:
            return products
        return (self.choice @ self.xp.reshape(products, (rhs.shape[0], -1, rhs.shape[1])))[:, 0, :]

    def take(self, rows: DeviceArray) -> "_Shared":
        return self if self.choice is None else self._replace(choice=self.xp.take(self.choice, rows, axis=0))


class Preconditioners:
    """The source of a batch's preconditioner, by name."""

    def __init__(self, system: System, case: Case, stored: Mapping[str, Array], anchors: Anchors) -> None:
        """Keep the `stored` inverses, and the `anchors` at which the blended preconditioner has its own."""
        self._system = system
        self._case = case
        self._stored = stored
        self._anchors = anchors
        self._on_device: dict[str, DeviceArray] = {}

    def _fixed_inverses(self, name: str) -> DeviceArray:
        """Return the saddle-point inverses (count, n, n) that serve every batch."""
        system = self._system
        if name not in self._on_device:
            if name == "blended":
                samples = system.samples(self._case.weights(self._anchors.points))
                self._on_device[name] = inverses(SaddleEquations.of(system, samples), samples, navier_stokes=False)
            else:
                self._on_device[name] = system.backend.upload(self._stored[name][None])
        return self._on_device[name]

    def make(self, name: str, values: Array, samples: Samples, equations: DenseEquations) -> Preconditioner:
        """Return the preconditioner of a batch's `equations`, whose parameters are `values` (B, m)."""
        backend = self._system.backend
        xp = backend.xp
        if name.startswith("online-"):
            own = inverses(equations, samples, navier_stokes=name == "online-navier-stokes")
            return Inverses(backend.stack(own.mT))
        # The Z block of a saddle matrix's inverse is the inverse of its Z block, so one array serves both.
        size = equations.rhs.shape[1]
        blocks = xp.asarray(self._fixed_inverses(name)[:, :size, :size], copy=True)
        transposes = xp.reshape(blocks, (-1, size)).T
        if name != "blended":
            return _Shared(xp, transposes)
        choice = np.eye(len(self._anchors))[self._anchors.nearest(values), None]
        return _Shared(xp, transposes, backend.upload(choice))
