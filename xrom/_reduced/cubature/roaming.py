"""The value of an expression at a point that the mesh moves past, from the coefficients of the bases."""

from functools import cached_property

import numpy as np

from ..._backends.generic import Backend
from ..._case.outputs import Output
from ..._online.cubature.tables import ByUnknown, Inputs
from ..._outputs.moving_probe import MovingProbes
from ..._outputs.roaming import RoamingValue
from ..._types import Array, DeviceArray
from .inputs import NodeMotion
from .integrals import IntegralTables
from .probes import swept_probes
from .projection import Projection


class _Among:
    """Such a value, in the cells in which some `probes` seek it."""

    def __init__(self, projection: Projection, backend: Backend, output: Output, probes: MovingProbes) -> None:
        case = projection.case
        self._probes = probes
        self._motion = NodeMotion(probes.backend, projection.expansions.displacements, case.dimension, probes.nodes)
        self._value = RoamingValue.among(case, projection.model.space, output, probes.cells)
        self._tables = IntegralTables(projection, backend, self._value.integral, self._value.integral.quadrature)

    def values(
        self, inputs: Inputs, expanded: ByUnknown, level: DeviceArray, *, like_first: bool
    ) -> tuple[Array, Array]:
        """Return the values (B,), and whether each sample has the point in those cells."""
        touching = self._probes.touching(len(inputs.values), self._motion(inputs.motion), like_first=like_first)
        tables = self._tables
        found = self._value.values(tables.at_points, tables.setting(inputs), tables.flow(expanded, level), touching)
        return np.asarray(found, dtype=float), touching.is_inside[:, 0]


class ReducedRoamingValue:
    """Such a value in a cubature model. It is sought in the cells that pass near it, or failing those in all."""

    def __init__(
        self, projection: Projection, backend: Backend, precise: Backend, output: Output, motion: Array
    ) -> None:
        """Tabulate the cells that pass near the point on the shapes `motion`. The backend `precise` locates it."""
        self._projection = projection
        self._backend = backend
        self._precise = precise
        self._output = output
        nearby = swept_probes(precise, projection.model.space, projection.expander, [output], motion)
        self._nearby = _Among(projection, backend, output, nearby)

    @cached_property
    def _anywhere(self) -> _Among:
        probes = MovingProbes(self._precise, self._projection.model.space, [self._output], moves=True)
        return _Among(self._projection, self._backend, self._output, probes)

    def values(self, inputs: Inputs, expanded: ByUnknown, level: DeviceArray, *, like_first: bool) -> Array:
        """Return the values (B,), from the coefficients without the pressure's `level` (B,)."""
        found, is_inside = self._nearby.values(inputs, expanded, level, like_first=like_first)
        lost = np.flatnonzero(~is_inside & np.isfinite(inputs.motion.sum(axis=1))).tolist()
        if like_first and lost:
            return self._anywhere.values(inputs, expanded, level, like_first=True)[0]
        for row in lost:
            one = slice(row, row + 1)
            own = {name: part[one, ...] for name, part in expanded.items()}
            found[one] = self._anywhere.values(inputs.at(one), own, level[one], like_first=False)[0]
        return found
