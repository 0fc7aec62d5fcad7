"""What errors are relative to.

An output's error is relative to its largest magnitude, however small that is beside the rest of the flow. But an output
may be zero, by symmetry or because the fluid is at rest, and its error would then be rounding over rounding. Only such
an output is relative to a floor: a part of its *natural size*, which is the size that it would have in a flow of this
speed if nothing cancelled. The pressure has a floor too. An extreme is at least as large as its expression varies.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.outputs import SCALAR_FLOW, STATISTICS
from .._case.results import ambient_outputs, magnitudes, reported_spread
from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._fem.data import Data
from .._fem.transport_data import LEAST_VARIATION
from .._mesh.mesh import sides_in
from .._numerics.direct.solver import SingularError
from .._runtime.threads import serial_blas
from .._types import Array
from .model import FullModel

_PRESSURE_RESOLUTION = 1e-7  # An error of this part of the flow's stresses passes any tolerance,
_HIGHEST_FLOOR = 1e-2  # though the pressure's floor is never above this part.
_INERTIAL_SHARE = 1e-2  # of speed^2 in a typical stress. Parallel flow has far less than the whole.
_ZERO = 1e-8  # of its natural size. A mesh is no more symmetric than this, so a smaller output counts as zero.
_ZERO_BESIDE_PRESSURE = 1e-11  # the same, of the greatest pressure, which may be hydrostatic
_MAY_BE_ZERO = 1e4  # times those. An ordinary solve may leave this much of an output that is zero.
_FLOOR = 0.1  # of its natural size: what a zero output's error is relative to
_POLISHING_STEPS = 3
_UNEVEN = np.array([1.0, 0.7, 0.4])  # shares of the axes, so that no symmetry cancels a ramp
_NUDGE = 1e-4  # of that ramp


class OutputSizes(NamedTuple):
    """How large the outputs are: in each flow as (B, outputs), or over many flows as (outputs,)."""

    largest: Array  # their magnitudes, without the ambient pressure; 0 where they are zero
    floors: Array
    zeros: Array  # 1 if an output is zero, or over many flows if it is in any; otherwise 0

    @staticmethod
    def none(outputs: int) -> "OutputSizes":
        """Return the sizes of so many `outputs`, before any flow has been seen."""
        return OutputSizes(*np.zeros((3, outputs)))

    @property
    def scales(self) -> Array:
        """What the outputs' errors are relative to."""
        return np.where(self.largest > 0, self.largest, self.floors)

    def including(self, flows: "OutputSizes") -> "OutputSizes":
        """Return these sizes (outputs,), raised to those of more `flows` (B, outputs)."""
        return OutputSizes(*(np.vstack(pair).max(axis=0) for pair in zip(self, flows, strict=True)))


class Scales:
    """What the errors of one case's fields and outputs are relative to, at a tolerance."""

    def __init__(self, model: FullModel, tol: float, least: Mapping[str, float] | None = None) -> None:
        """Keep the `least` norms that some unknowns' errors are relative to, if a model knows any for its box."""
        self._least = least or {}
        self._model = model
        self._layout = model.case.layout
        self._tol = tol

    def _speed_and_stress(self, data: Data, state: Array) -> tuple[float, float]:
        """Return a flow's typical speed, and the typical stress that goes with it."""
        space = self._model.space
        speed = float(self._layout.speeds(state)) / np.sqrt(space.n_nodes)
        viscous_stress = speed * data.viscosity.min() / space.width
        return speed, viscous_stress + _INERTIAL_SHARE * speed**2

    def floors(self, data: Data, state: Array) -> Array:
        """Return the least norms (unknowns,) that the errors of a flow's fields are relative to."""
        least_pressure = self.pressure_floor * self.typical_pressure(data, state)
        floors = {VELOCITY: data.least_speed, SWIRL: data.least_speed, PRESSURE: least_pressure}
        for name in self._model.case.transported:
            floors[name] = LEAST_VARIATION * float(norm(self._layout.part(state, name)))
        return self._layout.table({name: max(floor, self._least.get(name, 0.0)) for name, floor in floors.items()})

    def fields(self, data: Data, state: Array) -> Array:
        """Return the norms (unknowns,) that the errors of a flow's fields are relative to."""
        return np.maximum(self._layout.magnitudes(state), self.floors(data, state))

    def typical_pressure(self, data: Data, state: Array) -> float:
        """Return the norm of a pressure that is as large as the flow's stresses."""
        _, stress = self._speed_and_stress(data, state)
        return float(stress * np.sqrt(self._model.space.n_cells))

    @property
    def pressure_floor(self) -> float:
        """The least size that the pressure's error is relative to, as a share of the `typical_pressure`."""
        return min(_PRESSURE_RESOLUTION / self._tol, _HIGHEST_FLOOR)

    @cached_property
    def _extents(self) -> list[float]:
        """What turns each output's density into its size: an area, a volume, or 1."""
        space = self._model.space
        extents = []
        for output in self._model.case.outputs.values():
            if output.kind in ("force", "moment", "flux"):
                lever = space.width if output.kind == "moment" else 1
                extents.append(lever * space.area(sides_in(space.mesh, output.boundaries)))
            else:
                extents.append(self._model.equations.volume if output.kind == "integral" else 1.0)
        return extents

    def _by_kind(self, speed: float, stress: float) -> Array:
        """Return the size of each raw output in a flow with this speed and this stress everywhere: (outputs,)."""
        densities = {"velocity": speed, "flux": speed, "integral": speed**2, "expression": 0.0}
        return np.array([densities.get(one.kind, stress) for one in self._model.case.outputs.values()]) * self._extents

    def _natural_sizes(self, point: Array, data: Data, state: Array, raw: Array, speed: float, stress: float) -> Array:
        """Return how much each raw output would change, if every field changed by a ramp of about its own size."""
        space = self._model.space
        nodes = space.mesh.nodes
        ramp = 1 + ((nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0)) @ _UNEVEN[: space.dimension]
        sizes = self._layout.magnitudes(state) / np.sqrt(space.n_nodes)
        parts = {name: self._layout.column(sizes, name) * ramp for name in self._model.case.transported}
        parts |= {VELOCITY: np.outer(_UNEVEN[: space.dimension], speed * ramp).ravel(), SWIRL: speed * ramp}
        change = self._layout.joined(parts)
        self._layout.measured(change)[PRESSURE][...] = stress * space.is_fluid
        nudged = self._model.raw_outputs(point[None], (state + _NUDGE * change)[None], [data])
        return np.nan_to_num(abs(nudged - raw)[0] / _NUDGE, posinf=0)

    def _resolutions_and_floors(self, point: Array, data: Data, state: Array, raw: Array) -> Array:
        """Return the magnitude below which each output of one flow counts as zero, and its floor: (2, outputs)."""
        case = self._model.case
        speed, stress = self._speed_and_stress(data, state)
        at_rest = data.least_speed / np.sqrt(self._model.space.n_nodes)
        greatest_pressure = abs(self._layout.measured(state)[PRESSURE]).max()
        resolutions = self._by_kind(
            speed=_ZERO * speed + 1e-2 * at_rest, stress=_ZERO * stress + _ZERO_BESIDE_PRESSURE * greatest_pressure
        )
        resolutions += 4 * np.finfo(float).eps * abs(ambient_outputs(case, point[None])[0])
        floors = self._by_kind(speed=_FLOOR * speed + at_rest, stress=_FLOOR * (stress + 0.1 * greatest_pressure))
        is_general = np.array([output.kind in (*STATISTICS, SCALAR_FLOW) for output in case.outputs.values()])
        if is_general.any():
            with_pressure = stress + _ZERO_BESIDE_PRESSURE / _ZERO * greatest_pressure
            natural = self._natural_sizes(point, data, state, raw, speed + 1e-2 * at_rest / _ZERO, with_pressure)
            resolutions[is_general] = _ZERO * natural[is_general]
            floors[is_general] = _FLOOR * natural[is_general]
        floors += resolutions / self._tol
        return reported_spread(case, np.tile(point, (2, 1)), np.tile(raw, (2, 1)), np.array([resolutions, floors]))

    def _sizes_in(self, point: Array, data: Data, state: Array) -> tuple[Array, Array]:
        """Return the magnitudes and the floors of one flow's outputs.

        The flow is solved to rounding if that must decide whether an output is zero.
        """
        model = self._model
        raw = model.raw_outputs(point[None], state[None], [data])
        resolutions, floors = self._resolutions_and_floors(point, data.at(state), state, raw)
        sizes = magnitudes(model.case, point[None], raw)[0]
        may_be_zero = (sizes > resolutions) & (sizes < _MAY_BE_ZERO * resolutions)
        if may_be_zero.any():
            raw = model.raw_outputs(point[None], _polished(model, data, state)[None], [data])
            sizes = magnitudes(model.case, point[None], raw)[0]
        sizes = np.maximum(sizes, model.output_ranges(point, data, state))
        return np.where(sizes > resolutions, sizes, 0), floors

    def outputs(self, values: Array, states: Array, data: list[Data] | None = None) -> OutputSizes:
        """Return the outputs' sizes (B, outputs) in flows of the full model, which are given one in each row."""
        largest = np.zeros((len(values), len(self._model.case.outputs)))
        floors = np.zeros_like(largest)
        if largest.size:
            data = data or self._model.batch_data(values)
            for row, point in enumerate(values):
                largest[row], floors[row] = self._sizes_in(point, data[row], states[row])
        return OutputSizes(largest, floors, zeros=np.where(largest > 0, 0.0, 1.0))


def _polished(model: FullModel, data: Data, state: Array) -> Array:
    """Return a converged flow after a few more of Newton's steps."""
    with serial_blas(), np.errstate(all="ignore"):
        try:
            factor = model.saddle_of(data).newton(data, state)
        except SingularError:
            return state
        for _ in range(_POLISHING_STEPS):
            state = data.equations.normalized(state - factor.solve(data.residual(state)))
    return state


def relative(error: Array, scale: Array) -> Array:
    """Return an error over its scale. An error of zero stays zero, even if the scale is zero too."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / scale)
