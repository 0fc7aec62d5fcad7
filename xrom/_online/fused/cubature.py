"""The cubature equations, with the pointwise physics in the kernels of cubature.cu and transport.cu."""

from collections.abc import Sequence

from ..._backends.cuda_kernels import Kernels
from ..._backends.generic import Backend
from ..._case.unknowns import PRESSURE, SWIRL, VELOCITY
from ..._physics import rheology, transport
from ..._physics.points import Setting
from ..._physics.porous import INERTIAL_COEFFICIENT, INVERSE_PERMEABILITY
from ..._physics.term import Field
from ..._physics.transport import diffusivity_of, source_of
from ..._records.cubature import Magnitudes
from ..._types import DeviceArray
from ..cubature.equations import Boundary, CubatureSystem
from ..cubature.tables import ByUnknown, Tables, Tests
from ..cubature.unknowns import ReducedUnknowns


class FusedCubatureSystem(CubatureSystem):
    """The cubature equations, by CUDA kernels.

    A law, such as a viscosity's, is the user's expression. It is interpreted between two kernels, and never becomes
    CUDA.
    """

    def __init__(
        self,
        kernels: Kernels,
        backend: Backend,
        unknowns: ReducedUnknowns,
        cells: Tables,
        tests: Tests,
        boundary: Boundary,
        magnitudes: Magnitudes | None,
    ) -> None:
        super().__init__(backend, unknowns, cells, tests, boundary, magnitudes)
        self._kernels = kernels
        self._absent = kernels.empty(1)
        self._bases = cells.modes.tables

    def _arguments(self, *parts: DeviceArray | None) -> list[DeviceArray | int]:
        """Return arrays of a setting as the kernels take them: each followed by its number of samples."""
        arguments = list[DeviceArray | int]()
        for part in parts:
            arguments += [self._absent, 0] if part is None else [part, part.shape[-2]]
        return arguments

    def _geometry(self, setting: Setting) -> list[DeviceArray | int]:
        return self._arguments(setting.inverse, setting.weights, setting.inverse_radius)

    def _swirl(self, at_points: ByUnknown) -> tuple[DeviceArray, int]:
        return at_points.get(SWIRL, self._absent), int(SWIRL in at_points)

    def _in_flow(self, setting: Setting, fields: ByUnknown) -> Setting:
        """Return the `setting` with the data that its laws give, for the `fields` (B, components * points)."""
        kernels = self._kernels
        at_points = self.cells.at_points
        count = fields[VELOCITY].shape[0]
        excesses = {name: Field(fields[name][None, :, : at_points.size], None) for name in self.case.transported}
        rates = None
        if at_points.shear_dependent:
            rates = kernels.empty(count, at_points.size)
            arrays = (fields[VELOCITY], *self._geometry(setting), *self._swirl(fields), rates)
            floors = (rheology.LEAST_SHEAR, rheology.SHEAR_AT_REST)
            kernels.launch("shear_rates", count, *arrays, at_points.size, *floors, template=(self.case.dimension,))
        viscosity = at_points.viscosity_at(setting, rates, excesses)
        return at_points.with_laws(setting._replace(viscosity=viscosity), excesses)

    def _launch(self, kernel: str, count: int, arrays: Sequence[DeviceArray | int], *constants: float) -> None:
        """Launch a kernel that has one thread for each point of each of `count` samples."""
        points = self.cells.at_points.size
        blocks = self._kernels.blocks_for(count * points)
        self._kernels.launch(kernel, blocks, *arrays, count, points, *constants, template=(self.case.dimension,))

    def _flow_factors(self, setting: Setting, fields: ByUnknown) -> ByUnknown:
        """Return the factors of the flow's own tests: (B, components of a value and a gradient * points) each."""
        names = [name for name in (VELOCITY, PRESSURE, SWIRL) if name in fields]
        factors = {name: self._kernels.empty(*fields[name].shape) for name in names}
        others = [
            setting.coefficients.get(key) for key in (INVERSE_PERMEABILITY, INERTIAL_COEFFICIENT, source_of(SWIRL))
        ]
        data = self._arguments(setting.offsets, setting.viscosity, setting.load, *others)
        read = (fields[VELOCITY], *self._geometry(setting), *data, *self._swirl(fields), fields[PRESSURE])
        written = (factors[VELOCITY], factors[PRESSURE], factors.get(SWIRL, self._absent))
        self._launch("weighted_residual", fields[VELOCITY].shape[0], (*read, *written), self.case.symmetric_stress)
        return factors

    def _transport_factors(self, setting: Setting, fields: ByUnknown, name: str) -> DeviceArray:
        """Return the same for one transported field."""
        count = fields[name].shape[0]
        factors = self._kernels.empty(count, (1 + self.case.dimension) * self.cells.at_points.size)
        coefficients = [setting.coefficients.get(key) for key in (diffusivity_of(name), source_of(name))]
        data = self._arguments(*setting.cell, *coefficients)
        arrays = (fields[VELOCITY], *self._geometry(setting), *data, fields[name], factors)
        constants = (transport.CONVECTIVE, transport.DIFFUSIVE, transport.LEAST_SQUARED_RATE)
        self._launch("transport_residual", count, arrays, *constants)
        return factors

    def features(self, setting: Setting, coefficients: ByUnknown) -> DeviceArray:
        fields = {name: coefficients[name] @ basis for name, basis in self._bases.items()}
        setting = self._in_flow(setting, fields)
        factors = self._flow_factors(setting, fields)
        factors |= {name: self._transport_factors(setting, fields, name) for name in self.case.transported}
        table: DeviceArray = self.backend.xp.concat([factors[name] for name in self.unknowns.layout.names], axis=1)
        return table


def cubature_system(
    backend: Backend,
    unknowns: ReducedUnknowns,
    cells: Tables,
    tests: Tests,
    boundary: Boundary,
    magnitudes: Magnitudes | None,
) -> CubatureSystem:
    """Return the `CubatureSystem` that suits a backend: one with kernels, if it has those."""
    if backend.kernels is None:
        return CubatureSystem(backend, unknowns, cells, tests, boundary, magnitudes)
    return FusedCubatureSystem(backend.kernels, backend, unknowns, cells, tests, boundary, magnitudes)
