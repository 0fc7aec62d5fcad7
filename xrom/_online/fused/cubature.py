"""The cubature equations, with the pointwise physics in the kernels of cubature.cu."""

from ..._backends.cuda_kernels import Kernels
from ..._backends.generic import Backend
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._physics import rheology
from ..._physics.integrands import Values
from ..._physics.points import Setting
from ..._physics.porous import INERTIAL_COEFFICIENT, INVERSE_PERMEABILITY
from ..._physics.term import Field
from ..._types import DeviceArray
from ..cubature.equations import CubatureSystem, Openings
from ..cubature.tables import ByUnknown, FittedTests, Tables, Tests
from ..cubature.unknowns import ReducedUnknowns


class FusedCubatureSystem(CubatureSystem):
    """The cubature equations, by CUDA kernels.

    A viscosity law is the user's expression. It is interpreted between two kernels, and never becomes CUDA.
    """

    def __init__(
        self,
        kernels: Kernels,
        backend: Backend,
        unknowns: ReducedUnknowns,
        cells: Tables,
        tests: Tests,
        openings: Openings,
        stress: float,
    ) -> None:
        super().__init__(backend, unknowns, cells, tests, openings, stress)
        self._kernels = kernels
        self._absent = kernels.empty(1)
        self._bases = {name: cells.modes.flattened(name) for name in unknowns.layout.names}

    def _arguments(self, *parts: DeviceArray | None) -> list[DeviceArray | int]:
        """Return arrays of a setting as the kernels take them: each followed by its number of samples."""
        arguments = list[DeviceArray | int]()
        for part in parts:
            arguments += [self._absent, 0] if part is None else [part, part.shape[-2]]
        return arguments

    def _factors(self, setting: Setting, coefficients: ByUnknown) -> ByUnknown:
        """Return the factors of each unknown's tests: (B, components of its value and gradient * points)."""
        kernels = self._kernels
        at_points = self.cells.at_points
        velocity = coefficients[VELOCITY] @ self._bases[VELOCITY]
        pressure = coefficients[PRESSURE] @ self._bases[PRESSURE]
        count = velocity.shape[0]
        template = (at_points.case.dimension,)
        geometry = self._arguments(setting.inverse, setting.weights, setting.inverse_radius)

        viscosity = setting.viscosity
        if at_points.shear_dependent:
            rates = kernels.empty(count, at_points.size)
            floors = (rheology.LEAST_SHEAR, rheology.SHEAR_AT_REST)
            kernels.launch("shear_rates", count, velocity, *geometry, rates, at_points.size, *floors, template=template)
            viscosity = at_points.viscosity_at(setting, rates)

        porous = [setting.coefficients.get(name) for name in (INVERSE_PERMEABILITY, INERTIAL_COEFFICIENT)]
        data = self._arguments(setting.offsets, viscosity, setting.load, *porous)
        momentum = kernels.empty(*velocity.shape)
        continuity = kernels.empty(*pressure.shape)
        arrays = (velocity, *geometry, *data, pressure, momentum, continuity)
        sizes = (count, at_points.size, at_points.case.symmetric_stress)
        blocks = kernels.blocks_for(count * at_points.size)
        kernels.launch("weighted_residual", blocks, *arrays, *sizes, template=template)
        return {VELOCITY: momentum, PRESSURE: continuity}

    def integrand(self, setting: Setting, coefficients: ByUnknown) -> Values:
        xp = self.backend.xp
        case = self.cells.at_points.case
        points = self.cells.at_points.size
        values = {}
        for name, factors in self._factors(setting, coefficients).items():
            count = factors.shape[0]
            components = case.layout.unknowns[name].components
            table = xp.permute_dims(xp.reshape(factors, (count, -1, points)), (1, 0, 2))
            flux = xp.reshape(table[components:, ...], (components, case.dimension, count, points))
            values[name] = Field(table[:components, ...], flux)
        return values

    def features(self, setting: Setting, coefficients: ByUnknown) -> DeviceArray:
        factors = self._factors(setting, coefficients)
        table: DeviceArray = self.backend.xp.concat([factors[name] for name in self.unknowns.layout.names], axis=1)
        return table

    def cell_rows(self, setting: Setting, coefficients: ByUnknown) -> ByUnknown:
        if isinstance(self.tests.equations, FittedTests):
            return self.tests.equations.of_features(self.features(setting, coefficients))
        return {name: factors @ self._bases[name].T for name, factors in self._factors(setting, coefficients).items()}


def cubature_system(
    backend: Backend, unknowns: ReducedUnknowns, cells: Tables, tests: Tests, openings: Openings, stress: float
) -> CubatureSystem:
    """Return the `CubatureSystem` that suits a backend: one with kernels, if it has those."""
    if backend.kernels is None:
        return CubatureSystem(backend, unknowns, cells, tests, openings, stress)
    return FusedCubatureSystem(backend.kernels, backend, unknowns, cells, tests, openings, stress)
