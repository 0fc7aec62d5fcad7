"""The paper's preconditioners for BiCGSTAB, held as explicit inverses so that applying one is a product."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backends.stacks import Inverses
from .._case.case import Case
from .._online.affine.dense import Dense, assemble, continuation, matrix
from .._online.affine.system import Samples, System
from .._types import Array, DeviceArray
from .bicgstab import Preconditioner

OFFLINE = ("stokes", "navier-stokes")
NAMES = (*OFFLINE, "online-stokes", "online-navier-stokes", "blended")


def inverses(system: System, samples: Samples, dense: Dense, navier_stokes: bool) -> DeviceArray:
    """Return each sample's inverse Stokes matrix, or its inverse Picard matrix at its reduced solution."""
    if not navier_stokes:
        return system.backend.inverse(dense.stokes)
    x = continuation(system, assemble(system, samples, saddle=False), 1e-4, 100).x
    padding = system.backend.zeros(x.shape[0], dense.rhs.shape[1] - system.k)
    return system.backend.inverse(matrix(system, dense, system.xp.concat([x, padding], axis=1), newton=False))


class _Shared(NamedTuple):
    """A few inverses for the whole batch, so that applying them is one matrix product."""

    xp: Any
    transposes: DeviceArray  # (n, inverses * n), side by side
    choice: DeviceArray = None  # (B, 1, inverses): a 1 for the one that each sample uses

    def solve(self, rhs: DeviceArray) -> DeviceArray:
        products = rhs @ self.transposes
        if self.choice is None:
            return products
        return (self.choice @ self.xp.reshape(products, (rhs.shape[0], -1, rhs.shape[1])))[:, 0, :]

    def take(self, rows: DeviceArray) -> "_Shared":
        return self if self.choice is None else self._replace(choice=self.xp.take(self.choice, rows, axis=0))


class Preconditioners:
    """The source of a batch's preconditioner, by name."""

    def __init__(self, system: System, case: Case, stored: Mapping[str, Array], anchors: Array) -> None:
        self._system = system
        self._case = case
        self._stored = stored
        self._anchors = anchors
        self._uploaded: dict[str, DeviceArray] = {}

    def _fixed(self, name: str) -> DeviceArray:
        system = self._system
        if name not in self._uploaded:
            if name == "blended":
                samples = system.samples(self._case.weights(self._anchors))
                self._uploaded[name] = inverses(
                    system, samples, assemble(system, samples, saddle=True), navier_stokes=False
                )
            else:
                self._uploaded[name] = system.backend.upload(self._stored[name][None])
        return self._uploaded[name]

    def make(self, name: str, values: Array, samples: Samples, dense: Dense) -> Preconditioner:
        system = self._system
        n = dense.rhs.shape[1]
        if name.startswith("online-"):
            return Inverses(system.backend.stack(inverses(system, samples, dense, name == "online-navier-stokes").mT))
        # The Z block of a saddle matrix's inverse is the inverse of its Z block, so one array serves both.
        blocks = self._fixed(name)[:, :n, :n]
        fixed = system.xp.reshape(system.xp.asarray(blocks, copy=True), (-1, n)).T
        if name != "blended":
            return _Shared(system.xp, fixed)
        nearest = self._case.parameters.distances(values, self._anchors).argmin(axis=1)
        return _Shared(system.xp, fixed, system.backend.upload(np.eye(len(self._anchors))[nearest, None]))
