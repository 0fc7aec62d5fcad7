"""Raw outputs, from the reduced coefficients alone."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..._backends.generic import Backend
from ..._case.case import Weights
from ..._case.results import mean_shear
from ..._records.arrays import ReducedOutput
from ..._types import DeviceArray
from .system import System


def wall_shear(xp: Any, form: ReducedOutput, viscosity: DeviceArray, c: DeviceArray, about: DeviceArray) -> DeviceArray:
    """Return an output's mean wall shear (B,) at the coefficients `c`, linearised `about` others."""
    size, *shape = form.wall_rates.shape

    def rates(coefficients: DeviceArray) -> DeviceArray:
        return xp.reshape(coefficients @ xp.reshape(form.wall_rates, (size, -1)), (coefficients.shape[0], *shape))

    own = rates(c)
    return mean_shear(xp, viscosity @ form.wall_viscosity, own, own if about is c else rates(about))


def uploaded(backend: Backend, form: ReducedOutput) -> ReducedOutput:
    return ReducedOutput(*(backend.upload(getattr(form, field.name)) for field in fields(form)))


class Outputs:
    """An affine case's raw outputs, on a backend."""

    def __init__(self, system: System, outputs: Mapping[str, ReducedOutput]) -> None:
        self.system = system
        self._forms = [uploaded(system.backend, form) for form in outputs.values()]

    def values(self, weights: Weights, x: DeviceArray, about: DeviceArray | None = None) -> DeviceArray:
        """Return the raw outputs (B, outputs). The wall shear is linearised `about` coefficients of [lifts, Z]."""
        system = self.system
        xp = self.system.xp
        samples = system.samples(weights)
        force = system.backend.upload(weights.force)
        whole = system.with_lifts(samples.boundary, x)
        pressure = system.pressure(samples, x) if any(form.pressure.shape[0] for form in self._forms) else None
        columns = []
        for form in self._forms:
            total = whole @ form.linear + force @ form.load
            if form.viscous.shape[0]:
                total = total + xp.vecdot(samples.viscosity, whole @ form.viscous.T)
            if form.quadratic.shape[0]:
                total = total + xp.vecdot(whole, whole @ form.quadratic)
            if form.pressure.shape[0]:
                total = total + pressure @ form.pressure
            if form.wall_rates.shape[0]:
                total = total + wall_shear(xp, form, samples.viscosity, whole, whole if about is None else about)
            columns.append(total)
        return xp.stack(columns, axis=1)
