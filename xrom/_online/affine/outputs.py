"""Raw outputs, from the reduced coefficients alone."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from ..._backends.generic import Backend
from ..._case.case import Weights
from ..._case.results import mean_shear
from ..._records.arrays import ReducedOutput
from ..._types import Array, DeviceArray
from .system import System


class WallShear:
    """The mean magnitude of one output's wall shear, on a backend."""

    def __init__(self, backend: Backend, viscosity: Array, rates: Array) -> None:
        """Upload the `wall_viscosity` and the `wall_rates` of a `ReducedOutput`."""
        self._xp = backend.xp
        self._viscosity = backend.upload(viscosity)
        self._rates = backend.upload(rates.reshape(len(rates), -1))
        self._shape = rates.shape[1:]  # (tangents, wall points)

    def _rates_of(self, c: DeviceArray) -> DeviceArray:
        rates: DeviceArray = self._xp.reshape(c @ self._rates, (c.shape[0], *self._shape))
        return rates

    def values(self, viscosity: DeviceArray, c: DeviceArray, about: DeviceArray | None = None) -> DeviceArray:
        """Return the mean (B,) at the coefficients `c`, perhaps linearised `about` others."""
        rates = self._rates_of(c)
        directions = rates if about is None else self._rates_of(about)
        means: DeviceArray = mean_shear(self._xp, viscosity @ self._viscosity, rates, directions)
        return means


class _Form(NamedTuple):
    """A `ReducedOutput` on a backend, with None for the parts that it lacks."""

    linear: DeviceArray
    load: DeviceArray
    viscous: DeviceArray | None
    quadratic: DeviceArray | None
    pressure: DeviceArray | None
    shear: WallShear | None

    @staticmethod
    def of(backend: Backend, output: ReducedOutput) -> "_Form":
        def optional(part: Array) -> DeviceArray | None:
            return backend.upload(part) if len(part) else None

        return _Form(
            linear=backend.upload(output.linear),
            load=backend.upload(output.load),
            viscous=optional(output.viscous),
            quadratic=optional(output.quadratic),
            pressure=optional(output.pressure),
            shear=WallShear(backend, output.wall_viscosity, output.wall_rates) if len(output.wall_rates) else None,
        )


class Outputs:
    """An affine case's raw outputs, on a backend."""

    def __init__(self, system: System, outputs: Mapping[str, ReducedOutput]) -> None:
        self.system = system
        self._forms = [_Form.of(system.backend, output) for output in outputs.values()]

    def values(self, weights: Weights, x: DeviceArray, about: DeviceArray | None = None) -> DeviceArray:
        """Return the raw outputs (B, outputs). The wall shear is linearised `about` coefficients of [lifts, Z]."""
        system = self.system
        xp = system.xp
        if not self._forms:
            return system.backend.zeros(x.shape[0], 0)
        samples = system.samples(weights)
        force = system.backend.upload(weights.force)
        c = system.with_lifts(samples.boundary, x)
        pressure = cache(lambda: system.pressure(samples, x))
        columns = []
        for form in self._forms:
            total = c @ form.linear + force @ form.load
            if form.viscous is not None:
                total = total + xp.vecdot(samples.viscosity, c @ form.viscous.T)
            if form.quadratic is not None:
                total = total + xp.vecdot(c, c @ form.quadratic)
            if form.pressure is not None:
                total = total + pressure() @ form.pressure
            if form.shear is not None:
                total = total + form.shear.values(samples.viscosity, c, about)
            columns.append(total)
        table: DeviceArray = xp.stack(columns, axis=1)
        return table
