"""One sample's discrete problem, in a case that has swirl, a temperature or species.

A share of the inertia scales the flow's own convection, and how much of each field's excess acts on the flow. So with
none, the flow is creeping flow at the fields' levels, and carries those fields without feeling them.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._physics.porous import INERTIAL_COEFFICIENT
from .._physics.rheology import Thinning
from .._physics.term import Values
from .._types import Array
from .couplings import Couplings, Sample
from .data import ROUNDING, Data
from .equations import Linearization

LEAST_VARIATION = 1e-6  # of a field's excess. A field that varies less counts as uniform.
_NOISY_BUOYANCY = 1e3  # times the rounding of a load that is given. A field's own rounding drives the flow too.
_STRIDE_SPEED = 3.0  # times that of diffusion across the domain. A slower flow hardly changes a field.
_INERTIA_STEP = 1e-6
_SCALAR_ROUNDING = 1e-13  # of a field's excess


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportData(Data):
    """One sample's discrete problem with its scalars. Its `load` and its `law` are those at the fields' levels."""

    sample: Sample
    opening_load: Array  # the part of the `load` that is not the body force's
    solved: tuple[str, ...]  # the scalars whose equations count. The others' rows are zero.
    buoyancy: float = 0.0  # the norm of what the fields add to the `load`, in some flow

    def only(self, names: Iterable[str]) -> "TransportData":
        """Return the problem of the flow and some of its scalars."""
        wanted = set(names)
        return replace(self, solved=tuple(name for name in self.equations.case.scalars if name in wanted))

    @property
    def active(self) -> tuple[str, ...]:
        """The scalars that are solved for, and act on the flow."""
        return tuple(name for name in self.solved if name in self.equations.case.coupling.active)

    def without_passive_scalars(self) -> Data:
        return self.only(self.active) if self.active else self.flow_alone(self.sample.given)

    @property
    def is_finite(self) -> bool:
        parts = (self.sample.given, *self.sample.setting.coefficients.values())
        return super().is_finite and all(np.isfinite(part).all() for part in parts)

    def _fields_of(self, state: Array, names: Iterable[str]) -> Values:
        return self.sample.transport.sweep.flow(state[None], names)

    def _by_cell(self, values: Array) -> Array:
        volume = self.equations.space.volume
        return np.broadcast_to(values, (1, volume.size)).reshape(volume.shape)

    def _law_in(self, state: Array, inertia: float) -> Callable[[Array], Array]:
        """Return the viscosity in this flow's scalars, as a function of the shear rate in the plane."""
        case = self.equations.case
        at_points = self.sample.transport.sweep.at_points
        setting = self.sample.at_inertia(inertia)
        flow = self._fields_of(state, case.coupling.in_viscosity)
        of_swirl = 0.0
        if case.swirls and case.shear_dependent:
            alone = self.layout.joined({SWIRL: self.layout.part(state, SWIRL)})
            of_swirl = at_points.shear_rate(setting, self._fields_of(alone, (VELOCITY, SWIRL)))
        return lambda rate: self._by_cell(
            at_points.viscosity_at(setting, np.hypot(rate.reshape(1, -1), of_swirl), flow)
        )

    def flow_alone(self, state: Array, inertia: float = 1.0) -> Data:
        case = self.equations.case
        plain = Data(**{field.name: getattr(self, field.name) for field in fields(Data)})
        if case.swirls and INERTIAL_COEFFICIENT in self.other_coefficients:
            swirl = inertia * self._by_cell(self._fields_of(state, [SWIRL])[SWIRL].value[0])
            plain = replace(plain, other_coefficients={**self.other_coefficients, SWIRL: swirl})
        if not (case.coupling.in_viscosity or (case.swirls and case.shear_dependent)):
            return plain
        law = self._law_in(state, inertia)
        return replace(plain, law=law) if case.shear_dependent else replace(plain, viscosity=law(np.ones(1)))

    def at(self, state: Array) -> "TransportData":
        return replace(self, viscosity=self.flow_alone(state).at(state).viscosity, buoyancy=self._buoyancy_in(state))

    def thinning(self, state: Array) -> Thinning | None:
        return self.flow_alone(state).thinning(state)

    def _buoyancy_in(self, state: Array) -> float:
        """Return about the norm of the load that the fields' excesses add, in this flow."""
        names = self.equations.case.coupling.in_force
        if not names:
            return 0.0
        space = self.equations.space
        at_points = self.sample.transport.sweep.at_points
        setting = self.sample.setting
        added = at_points.load_in(setting, self._fields_of(state, names)) - at_points.load_in(setting, {})
        mean_square = np.vdot((added**2).sum(axis=0), space.volume) / self.equations.volume
        return float(np.nan_to_num(np.sqrt(mean_square / space.n_nodes) * self.equations.volume))

    @cached_property
    def buoyant_speed(self) -> float:
        """The norm of the velocity that the `buoyancy` would drive, if no pressure held it."""
        return self.driven_speed(self.buoyancy)

    @cached_property
    def rounding(self) -> float:
        return ROUNDING * (self.driven_speed(float(norm(self.load))) + _NOISY_BUOYANCY * self.buoyant_speed)

    def diffusivities(self, state: Array, names: Iterable[str]) -> list[Array]:
        """Return the diffusivities of those transported fields that are among some `names`, where each exists."""
        case = self.equations.case
        at_points = self.sample.transport.sweep.at_points
        result = []
        for name in set(names) & set(case.transported):
            coefficient = at_points.diffusivities[name]
            excesses = at_points.excesses(self._fields_of(state, coefficient.variables))
            result.append(self._by_cell(coefficient.values(self.sample.setting, excesses))[:, case.scalars[name].cells])
        return result

    def has_positive_diffusivities(self, state: Array) -> bool:
        """Return whether those of all the fields that are solved for are positive, in this flow."""
        return all(diffusivity.min() > 0 for diffusivity in self.diffusivities(state, self.solved))

    def least_diffusivity(self, state: Array) -> float:
        """Return the least of the viscosity and the active fields' diffusivities."""
        return float(min(part.min() for part in (self.viscosity, *self.diffusivities(state, self.active))))

    def stride_speed(self, state: Array) -> float:
        space = self.equations.space
        of_diffusion = self.least_diffusivity(state) / space.width * np.sqrt(space.n_nodes)
        return max(self.speed(state), _STRIDE_SPEED * of_diffusion)

    def variation(self, state: Array, name: str) -> float:
        """Return the norm that a change of one scalar is relative to. It is 0 for a field that is at its level."""
        if name == SWIRL:
            return self.speed(state)
        excess = self.layout.part(state, name)
        return float(max(norm(self.layout.unknowns[name].sized(excess)), LEAST_VARIATION * norm(excess)))

    def units(self, state: Array) -> dict[str, float]:
        """Return how much of each scalar that is solved for counts as much as a unit of speed, in this flow."""
        speed = self.stride_speed(state)
        return {name: 1.0 if name == SWIRL else (self.variation(state, name) / speed or 1.0) for name in self.solved}

    def comparable(self, state: Array) -> Callable[[Array], Array]:
        return partial(self._weighed, {VELOCITY: 1.0, **self.units(state)})

    def _weighed(self, units: dict[str, float], changes: Array) -> Array:
        return np.concatenate([self.layout.part(changes, name) / unit for name, unit in units.items()], axis=-1)

    def scalar_size(self, change: Array, state: Array, names: Iterable[str]) -> float:
        """Return the largest relative size of some scalars' `change`, beyond rounding. It is NaN if any is."""
        sizes = [0.0]
        for name in names:
            size = norm(self.layout.part(change, name)) - _SCALAR_ROUNDING * norm(self.layout.part(state, name))
            reference = max(self.variation(state, name), self.variation(state - change, name))
            sizes.append(0.0 if size <= 0 else float(np.divide(size, reference)))
        return float(np.max(sizes))

    def relative_size(self, change: Array, state: Array) -> float:
        return float(np.maximum(super().relative_size(change, state), self.scalar_size(change, state, self.solved)))

    def step_size(self, step: Array, state: Array) -> float:
        is_rounding = norm(self.layout.velocity(step)) <= self.rounding
        return self.scalar_size(step, state, self.solved) if is_rounding else self.relative_size(step, state)

    def is_near(self, other: Array, state: Array, tol: float) -> bool:
        return bool(self.at(state).relative_size(state - other, state) <= tol)

    def at_rest(self) -> Array:
        return super().at_rest() + self.sample.given

    def conformed(self, state: Array) -> Array:
        result = super().conformed(state)
        self.sample.transport.keep_free_parts(result)
        return result + self.sample.given

    def _free_rows(self, rows: Array) -> Array:
        """Return some `rows` without those that are fixed. They are changed."""
        self.sample.transport.keep_free_parts(rows)
        self.layout.velocity(rows)[...] = self.equations.free_space.project(self.layout.velocity(rows))
        return rows

    def _rows(self, state: Array, inertia: float, names: tuple[str, ...]) -> Array:
        """Return the cells' and the inflows' share of some unknowns' rows."""
        sample = self.sample
        rows = sample.transport.sweep.some_rows(sample.at_inertia(inertia), state, names)
        sample.transport.add_inflows(sample.side_settings, state[None], rows[None], names)
        return rows

    def scalar_residual(self, state: Array, names: tuple[str, ...], inertia: float = 1.0) -> Array:
        """Return the residual of some scalars alone."""
        return self._free_rows(self._rows(state, inertia, names))

    def residual(self, state: Array, inertia: float = 1.0) -> Array:
        rows = self._rows(state, inertia, (VELOCITY, PRESSURE, *self.solved))
        momentum = self.layout.velocity(rows)
        momentum -= self.opening_load
        if self.resistances is not None:
            momentum += self.resistances.rows(self.layout.velocity(state))
        self.equations.spread_net_flux(self.layout.pressure(rows))
        return self._free_rows(rows)

    def inertia_slope(self, state: Array, inertia: float) -> Array:
        return (self.residual(state, inertia + _INERTIA_STEP) - self.residual(state, inertia)) / _INERTIA_STEP

    def couplings(self, state: Array, inertia: float = 1.0, *, frozen_viscosity: bool = False) -> Couplings:
        """Return the blocks of Newton's matrix that belong to the scalars, at a flow."""
        return Couplings(self.sample, state.copy(), inertia, self.units(state), frozen_viscosity=frozen_viscosity)

    def linearization(self, state: Array, inertia: float = 1.0, *, newton: bool = True) -> Linearization:
        of_the_flow = self.flow_alone(state, inertia).linearization(state, inertia, newton=newton)
        return of_the_flow._replace(couplings=self.couplings(state, inertia) if self.solved else None)

    def residual_slope(self, linearization: Linearization, change: Array) -> Array:
        rows = super().residual_slope(linearization, change)
        if linearization.couplings is None:
            return rows
        nodal = (VELOCITY, *linearization.couplings.names)
        return rows + self._free_rows(linearization.couplings.applied(change, into=nodal, of=nodal))

    def rhs_norm(self) -> float:
        of_swirl = norm(self.layout.part(self.sample.given, SWIRL)) if self.equations.case.swirls else 0.0
        return math.hypot(super().rhs_norm(), self.buoyancy, of_swirl)
