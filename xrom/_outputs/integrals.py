"""One part of a raw output: an integrand at some points, and how its values there make one number."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._case.case import Case
from .._case.outputs import COMPONENTS, OF_GRADIENTS, WALL_SHEAR, Output
from .._case.scalars import fields_in
from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._expressions.formulas import uses
from .._fem.quadrature import Quadrature
from .._mesh.cells import AXES
from .._physics import densities, integrands
from .._physics.case_at_points import CaseAtPoints
from .._physics.navier_stokes import VISCOSITY
from .._physics.points import Setting
from .._physics.term import Field, Values
from .._types import AnyArray, Array
from .statistics import variables_in

# The kinds beyond those of `densities.density`.
STATISTIC = "statistic"
REACTION = "reaction"  # minus the momentum's residual, against a test
BALANCE = "balance"  # a scalar's residual, against a test
DIFFUSION = "diffusion"  # what a scalar's gradient takes in through a side
INFLOW = "inflow"  # what its condition lets in there


class Needs(NamedTuple):
    """What an integrand reads."""

    values: tuple[str, ...] = ()  # the unknowns of which it needs only those
    gradients: tuple[str, ...] = ()  # and those of which it needs all that the points have
    data: bool = False  # whether it reads any coefficient or load
    shape: bool = True  # whether it reads where the points have moved

    def unknowns(self, case: Case) -> list[str]:
        """Return all its unknowns, in the order of a case's layout."""
        return [name for name in case.layout.names if name in (*self.values, *self.gradients)]

    @property
    def without_gradients(self) -> set[str]:
        """The unknowns whose gradients it does not need."""
        return set(self.values) - set(self.gradients)


@dataclass(frozen=True, eq=False)
class Integral:
    """One part of an output, and the points that it is found from."""

    case: Case
    output: Output
    kind: str
    quadrature: Quadrature
    reduction: str = "sum"  # or "mean" by the points' weights, "average" with equal ones, "max" or "min"
    test: Array | None = None  # (nodes,), of a balance

    @cached_property
    def integrand(self) -> str:
        """A statistic's expression, without its level."""
        return self.case.level_and_integrand(self.output)[1]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The flow's variables and the fields that a statistic uses."""
        return variables_in(self.integrand, self.case.parameters, self.case.transported)

    def _statistic_needs(self, velocities: tuple[str, ...]) -> Needs:
        used = set(self.variables)
        is_viscous = bool(used & {VISCOSITY, WALL_SHEAR})
        values = [
            *(used & {PRESSURE, *self.case.transported}),
            *(self.case.coupling.in_viscosity if is_viscous else ()),
        ]
        if used & {"speed", *COMPONENTS} or self.output.by_flow:
            values += velocities
        is_placed = bool(used & {PRESSURE, *OF_GRADIENTS}) or uses(self.integrand, self.case.parameters, *AXES)
        gradients = velocities if used & set(OF_GRADIENTS) else ()
        return Needs(tuple(values), gradients, data=is_viscous, shape=is_placed or self.reduction in ("sum", "mean"))

    @cached_property
    def needs(self) -> Needs:
        """What it reads."""
        case = self.case
        name = self.output.scalar
        velocities = (VELOCITY, SWIRL) if case.swirls else (VELOCITY,)
        if self.kind == STATISTIC:
            return self._statistic_needs(velocities)
        if self.kind == INFLOW:
            return Needs(fields_in(case.scalars[name].inflow, case.transported))
        if self.kind == DIFFUSION and name != SWIRL:
            return Needs(fields_in(case.scalars[name].diffusivity, case.transported), (name,))
        if self.kind == BALANCE and name != SWIRL:
            return Needs(tuple(case.coupling.reads[name]), (VELOCITY, name), data=True)
        if self.kind in (BALANCE, REACTION):
            return Needs(case.transported, (*velocities, PRESSURE), data=True)
        if self.kind in (*densities.VISCOUS_KINDS, DIFFUSION):
            return Needs(case.coupling.in_viscosity, (*velocities, PRESSURE), data=True)
        return Needs({"energy": velocities, "flux": (VELOCITY,), "pressure": (PRESSURE,), "normal": ()}[self.kind])

    def _of_a_statistic(self, at_points: CaseAtPoints, setting: Setting, flow: Values) -> tuple[AnyArray, AnyArray]:
        found = densities.variables(self.variables, at_points, setting, flow)
        values = densities.expression_of(self.integrand, at_points, setting, found)
        weights = setting.weights
        if self.output.by_flow:
            weights = weights * densities.density("flux", at_points, setting, {VELOCITY: flow[VELOCITY]})
        return values * weights if self.reduction in ("sum", "mean") else values, weights

    def shares(
        self, at_points: CaseAtPoints, setting: Setting, flow: Values, test: Field | None
    ) -> tuple[AnyArray, AnyArray]:
        """Return each point's share (samples, points), and its weight. Some kinds are against a `test` there."""
        name = self.output.scalar
        if self.kind == STATISTIC:
            return self._of_a_statistic(at_points, setting, flow)
        if self.kind in (REACTION, BALANCE):
            assert test is not None
            tested = name or VELOCITY
            residual = integrands.paired({tested: test}, integrands.residual(at_points, setting, flow, [tested]))
            return residual if self.kind == BALANCE else -residual, setting.weights
        if self.kind == INFLOW:
            return integrands.weighted_inflow(at_points, name, setting, flow)[0, ...], setting.weights
        if self.kind == DIFFUSION:
            found = densities.diffusing_in(name, at_points, setting, flow)
        else:
            found = densities.density(self.kind, at_points, setting, flow, None if test is None else test.value)
        return found * setting.weights, setting.weights

    def total(self, xp: Any, shares: AnyArray, weights: AnyArray) -> AnyArray:
        """Return the number (samples,) that the points' `shares` make."""
        if self.reduction == "mean":
            return xp.sum(shares, axis=1) / xp.sum(weights, axis=1)
        if self.reduction == "average":
            return xp.sum(shares, axis=1) / shares.shape[1]
        return getattr(xp, self.reduction)(shares, axis=1)  # a sum, a max or a min

    def linearized(self, shares: Array, weights: Array, about: tuple[Array, Array]) -> Array:
        """Return numbers whose sum changes as the `total` of one sample does, near the shares and weights `about`."""
        if self.reduction == "mean":
            return (shares - self.total(np, *about) * weights) / about[1].sum()
        if self.reduction in ("max", "min"):
            is_extreme = about[0] == self.total(np, *about)
            return shares * is_extreme / max(1, is_extreme.sum())
        return shares / shares.shape[1] if self.reduction == "average" else shares
