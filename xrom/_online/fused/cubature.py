"""The cubature equations, with the pointwise physics in the kernels of cubature.cu."""

from ..._backends.cuda_kernels import Kernels
from ..._backends.generic import Backend
from ..._physics import rheology
from ..._physics.integrands import Values
from ..._types import DeviceArray
from ..cubature import Batch, CubatureSystem, Tables, Unknowns


class FusedCubatureSystem(CubatureSystem):
    """The cubature equations, by CUDA kernels.

    A viscosity law is the user's expression. It is interpreted between two kernels, and never becomes CUDA.
    """

    def __init__(
        self, kernels: Kernels, backend: Backend, unknowns: Unknowns, cells: Tables, openings: Tables | None
    ) -> None:
        super().__init__(backend, unknowns, cells, openings)
        self._kernels = kernels
        self._absent = kernels.empty(1)
        self._velocities, self._pressures = cells.modes.flattened()

    def _parts(self, *parts: DeviceArray) -> list[DeviceArray | int]:
        """Return arrays of a setting as the kernels take them: each followed by its number of samples."""
        return [item for part in parts for item in ((self._absent, 0) if part is None else (part, part.shape[-2]))]

    def _factors(self, batch: Batch, x: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Return the factors of the momentum's tests and of continuity's. Each is (B, components * points)."""
        kernels = self._kernels
        at_points = self.cells.at_points
        setting = batch.setting
        count = x.shape[0]
        velocity, pressure = self.unknowns.expanded(batch.lifts, batch.turns, x)
        velocity = velocity @ self._velocities
        pressure = pressure @ self._pressures
        geometry = self._parts(setting.inverse, setting.weights, setting.inverse_radius)
        template = (at_points.case.dimension,)
        viscosity = setting.viscosity
        if at_points.shear_dependent:
            rates = kernels.empty(count, at_points.size)
            floors = (rheology.LEAST_SHEAR, rheology.SHEAR_AT_REST)
            kernels.launch("shear_rates", count, velocity, *geometry, rates, at_points.size, *floors, template=template)
            viscosity = at_points.viscosity_at(setting, rates)
        given = (velocity, *geometry, *self._parts(setting.offsets, viscosity, setting.load), pressure)
        factors = kernels.empty(*velocity.shape), kernels.empty(*pressure.shape)
        blocks = kernels.blocks_for(count * at_points.size)
        sizes = (count, at_points.size, at_points.case.symmetric_stress)
        kernels.launch("weighted_residual", blocks, *given, *factors, *sizes, template=template)
        return factors

    def integrand(self, batch: Batch, x: DeviceArray) -> Values:
        xp = self.backend.xp
        at_points = self.cells.at_points
        count = x.shape[0]
        d = at_points.case.dimension
        momentum, continuity = (
            xp.permute_dims(xp.reshape(part, (count, -1, at_points.size)), (1, 0, 2))
            for part in self._factors(batch, x)
        )
        return Values(momentum[:d, ...], xp.reshape(momentum[d:, ...], (d, d, count, at_points.size)), continuity)

    def residual(self, batch: Batch, x: DeviceArray) -> DeviceArray:
        momentum, continuity = self._factors(batch, x)
        momentum = momentum @ self._velocities.T
        if batch.load is not None:
            momentum = momentum - batch.load
        return self.unknowns.contracted(batch.turns, momentum, continuity @ self._pressures.T)


def cubature_system(backend: Backend, unknowns: Unknowns, cells: Tables, openings: Tables | None) -> CubatureSystem:
    if backend.kernels is None:
        return CubatureSystem(backend, unknowns, cells, openings)
    return FusedCubatureSystem(backend.kernels, backend, unknowns, cells, openings)
