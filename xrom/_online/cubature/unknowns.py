"""The map between a cubature model's unknowns x and the coefficients of its bases."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import VELOCITY, Layout
from ..._types import AnyArray, Array, DeviceArray
from .tables import ByUnknown


class ReducedUnknowns:
    """The unknowns x of a cubature model, on a backend. They are the coefficients of each field's modes.

    The velocity's basis has other rows before its modes. First come the lifts, whose coefficients are known. Then come
    unit vectors at the nodes whose walls turn, which project the velocity on the directions that a sample allows there.
    A scalar's basis has only its lifts before its modes.
    """

    def __init__(
        self, backend: Backend, layout: Layout, lifts: Layout, at_turning: Array, grams: Mapping[str, Array]
    ) -> None:
        """Upload what the map needs.

        Args:
            backend: Where to keep it.
            layout: The number of each field's modes.
            lifts: The number of each nodal field's lifts.
            at_turning: The lifts and the velocity's modes at the turning nodes: (lifts + modes, their unknowns).
            grams: For each field, the matrix that gives its squared size from the coefficients of its basis.
        """
        self._xp = backend.xp
        self.layout = layout
        self.lifts = lifts
        self._scalars = [name for name in lifts.names if name != VELOCITY]
        self._turning = at_turning.shape[1]
        self._at_turning = backend.upload(at_turning)
        self._grams = {name: backend.upload(grams[name]) for name in layout.names}
        self.membership = backend.upload(layout.repeated(np.eye(len(layout))))  # (fields, n): 1 where x is its own

    def _turned(self, turns: DeviceArray, nodal: DeviceArray) -> DeviceArray:
        """Return the products of the `turns` and the vectors `nodal` (B, turning unknowns), node by node."""
        xp = self._xp
        _, nodes, dimension, _ = turns.shape
        vectors = xp.reshape(nodal, (nodal.shape[0], nodes, 1, dimension))
        products: DeviceArray = xp.reshape(xp.sum(turns * vectors, axis=3), nodal.shape)
        return products

    def expanded(self, lifts: DeviceArray, turns: DeviceArray, x: DeviceArray) -> ByUnknown:
        """Return the coefficients of each field's basis."""
        xp = self._xp
        coefficients = self.layout.parts(x)
        modes = coefficients[VELOCITY]
        for name in self._scalars:
            coefficients[name] = xp.concat([self.lifts.part(lifts, name), coefficients[name]], axis=1)
        lifts = self.lifts.part(lifts, VELOCITY)
        velocity = xp.concat([lifts, modes], axis=1)
        if self._turning:
            corrections = self._turned(turns, velocity @ self._at_turning)
            velocity = xp.concat([lifts, corrections, modes], axis=1)
        return coefficients | {VELOCITY: velocity}

    def contracted(self, turns: DeviceArray, rows: ByUnknown) -> DeviceArray:
        """Return the equations (B, n) for x from the bases' `rows`, by the transpose of `expanded`'s derivative."""
        lifts = self.lifts.sizes[VELOCITY]
        first_mode = lifts + self._turning
        momentum = rows[VELOCITY][:, first_mode:]
        if self._turning:
            at_turning = self._turned(turns, rows[VELOCITY][:, lifts:first_mode])
            momentum = momentum + at_turning @ self._at_turning[lifts:, :].T
        rows = rows | {VELOCITY: momentum} | {name: rows[name][:, self.lifts.sizes[name] :] for name in self._scalars}
        equations: DeviceArray = self._xp.concat([rows[name] for name in self.layout.names], axis=1)
        return equations

    def squares(self, coefficients: ByUnknown) -> DeviceArray:
        """Return the squared norms (B, fields) of the fields that have these `coefficients`."""
        return squared_norms(self._xp, self._grams, coefficients)


def squared_norms(xp: Any, grams: Mapping[str, AnyArray], coefficients: Mapping[str, AnyArray]) -> AnyArray:
    """Return the squared norms (B, fields) of the fields that have some `coefficients`, in bases with these `grams`."""
    return xp.stack([xp.vecdot(coefficients[name] @ gram, coefficients[name]) for name, gram in grams.items()], axis=1)
