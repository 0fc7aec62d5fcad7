"""What errors are relative to.

A pressure or an output may vanish, by symmetry or because the fluid is at rest. Its error is then rounding over
rounding. So each has a floor, below which the solvers cannot resolve it beside the rest of the flow.
"""

from functools import cached_property

import numpy as np
from numpy.linalg import norm

from .._case.mesh import sides_in
from .._case.results import reported, reported_spread
from .._fem.equations import Data
from .._types import Array
from .model import FullModel

_PRESSURE_RESOLUTION = 1e-7  # An error of this part of the flow's stresses passes any tolerance,
_OUTPUT_RESOLUTION = 1e-8  # as does an output's of this part of its natural size,
_HIGHEST_FLOOR = 1e-2  # though no floor is above this part.
_INERTIAL_SHARE = 1e-2  # of speed^2 in a typical stress. Parallel flow has far less than the whole.


class Scales:
    def __init__(self, model: FullModel, tol: float) -> None:
        self._model, self._tol = model, tol

    def _floor(self, resolution: float) -> float:
        return min(resolution / self._tol, _HIGHEST_FLOOR)

    def _speed_and_stress(self, data: Data, velocity: Array) -> tuple[float, float]:
        speed = float(norm(velocity)) / np.sqrt(self._model.space.n_nodes)
        return speed, speed * data.viscosity.min() / self._model.space.width + _INERTIAL_SHARE * speed**2

    def at_centers(self, pressure: Array) -> Array:
        return pressure[..., :: self._model.case.pressure_width]

    def fields(self, data: Data, velocity: Array, pressure: Array) -> tuple[float, float]:
        """The norms of the velocity over the nodes and of the pressure over the cell centres, with their floors."""
        return data.speed(velocity), max(float(norm(self.at_centers(pressure))), self.least_pressure(data, velocity))

    def typical_pressure(self, data: Data, velocity: Array) -> float:
        """The norm of a pressure that is as large as the flow's stresses."""
        return float(self._speed_and_stress(data, velocity)[1] * np.sqrt(self._model.space.n_cells))

    @property
    def pressure_floor(self) -> float:
        """As a part of the `typical_pressure`."""
        return self._floor(_PRESSURE_RESOLUTION)

    @property
    def output_floor(self) -> float:
        """As a part of an output's natural size."""
        return self._floor(_OUTPUT_RESOLUTION)

    def least_pressure(self, data: Data, velocity: Array) -> float:
        return self.pressure_floor * self.typical_pressure(data, velocity)

    @cached_property
    def _extents(self) -> list[float]:
        """What turns each output's density into its size: an area, a volume, or 1."""
        space, extents = self._model.space, []
        for output in self._model.case.outputs.values():
            if output.kind in ("force", "moment", "flux"):
                lever = space.width if output.kind == "moment" else 1
                extents.append(lever * space.area(sides_in(space.mesh, output.boundaries)))
            else:
                extents.append(self._model.equations.volume if output.kind == "integral" else 1.0)
        return extents

    def output_floors(self, data: Data, velocity: Array, pressure: Array) -> Array:
        """(outputs,): the least magnitude that each raw output can be held to in this flow."""
        speed, stress = self._speed_and_stress(data, velocity)
        floor, at_rest = self.output_floor, data.least_speed / np.sqrt(self._model.space.n_nodes)
        # A hydrostatic pressure is resolved far better than the flow is.
        least_stress = floor * (stress + 0.1 * abs(self.at_centers(pressure)).max())
        least = {
            "velocity": floor * speed + at_rest,
            "flux": floor * speed + at_rest,
            "integral": floor * speed**2 + at_rest**2,
            **dict.fromkeys(("pressure", "force", "moment", "shear"), least_stress),
            "expression": 0.0,
        }
        return np.array([least[output.kind] for output in self._model.case.outputs.values()]) * self._extents

    def outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        """(B, outputs): each output's magnitude in each flow, or its floor."""
        model, case = self._model, self._model.case
        data = data or model.batch_data(values)
        raw, flows = model.raw_outputs(values, velocity, pressure, data), zip(data, velocity, pressure, strict=True)
        floors = np.reshape([self.output_floors(one.at(u), u, p) for one, u, p in flows], raw.shape)
        magnitudes = abs(reported(case, values, raw))
        return np.maximum(np.where(np.isfinite(magnitudes), magnitudes, 0), reported_spread(case, values, raw, floors))


def relative(error: Array, scale: Array) -> Array:
    """No error at all is none, even beside nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / scale)
