"""One sample's discrete problem: its equations, coefficients, boundary values and load, and so its residual."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm

from .._case.case import Weights
from .._case.unknowns import VELOCITY, StateLayout
from .._physics import rheology
from .._physics.momentum import effective_viscosity
from .._physics.navier_stokes import VISCOSITY
from .._physics.resistance import Resistances
from .._physics.rheology import Thinning
from .._physics.term import Coefficients
from .._types import Array
from .equations import Equations, Linearization

ROUNDING = 1e-14  # of the speed at which the load would drive the fluid, if no pressure held it
_AT_REST = 1e4  # times the velocity that rounding leaves. A slower fluid counts as being at rest.


@dataclass(frozen=True, eq=False, kw_only=True)
class Data:
    """One sample's discrete problem. Its methods take a state, which holds all the unknowns of a flow."""

    equations: Equations  # on the sample's own shape
    viscosity: Array  # (quadrature points, cells). If there is a `law`, this is its value in some flow.
    other_coefficients: Coefficients = field(default_factory=dict)  # (quadrature points, cells) each
    boundary: Array  # the velocity vector that is zero away from the fixed nodes
    load: Array  # on the momentum rows
    resistances: Resistances | None = None  # of the openings
    displacement: Array | None = None  # of the nodes, laid out as a velocity is
    law: Callable[[Array], Array] | None = None  # the viscosity at given shear rates, if it depends on those

    @staticmethod
    def affine(equations: Equations, weights: Weights) -> "Data":
        """Return the data of an affine case, from the `weights` of its terms in one sample."""
        case = equations.case
        return Data(
            equations=equations,
            viscosity=case.viscosity.combine(weights.viscosity).reshape(equations.space.volume.shape),
            boundary=case.boundary.combine(weights.boundary),
            load=case.force.combine(weights.force),
        )

    @property
    def layout(self) -> StateLayout:
        """Where each unknown lies in a state."""
        return self.equations.layout

    @property
    def is_finite(self) -> bool:
        """Whether all the data are finite numbers."""
        parts = (self.boundary, self.load, *self.coefficients.values())
        return all(np.isfinite(part).all() for part in parts)

    @property
    def coefficients(self) -> Coefficients:
        """All the coefficients of the equations, by name."""
        return {VISCOSITY: self.viscosity, **self.other_coefficients}

    def driven_speed(self, load: float) -> float:
        """Return about the norm of the velocity that a `load` of this norm would drive, if no pressure held it."""
        if not (load and self.viscosity.min() > 0):
            return 0.0
        space = self.equations.space
        least_viscosity = effective_viscosity(self.coefficients, speed=0.0, width=space.width).min()
        load_density = load * space.n_nodes / self.equations.volume
        return float(load_density * space.width**2 / least_viscosity)

    @cached_property
    def rounding(self) -> float:
        """The norm of the velocity that rounding alone leaves, when a pressure balances the load."""
        return ROUNDING * self.driven_speed(float(norm(self.load)))

    @property
    def least_speed(self) -> float:
        """The norm that stands in for the velocity's in a fluid at rest."""
        return _AT_REST * self.rounding

    def speed(self, state: Array) -> float:
        """Return the norm that the error of a flow's velocity is relative to."""
        return float(np.maximum(self.layout.speeds(state), self.least_speed))

    def relative_size(self, change: Array, state: Array) -> float:
        """Return the norm of the velocity in a `change` of a flow, over the flow's `speed`."""
        return float(norm(self.layout.velocity(change)) / (self.speed(state) + np.finfo(float).tiny))

    def step_size(self, step: Array, state: Array) -> float:
        """Return the size of a `step`, relative to the flow's. It is 0 if it is no more than rounding."""
        if norm(self.layout.velocity(step)) <= self.rounding:
            return 0.0
        return self.relative_size(step, state)

    def comparable(self, state: Array) -> Callable[[Array], Array]:
        """Return the function that takes changes of this flow to vectors whose entries are all speeds."""
        return self.layout.velocity

    def stride_speed(self, state: Array) -> float:
        """Return the norm of such a vector that is a large change of this flow."""
        return self.speed(state)

    def flow_alone(self, state: Array, inertia: float = 1.0) -> "Data":
        """Return the problem of the velocity and the pressure, in the viscosity that this flow's scalars give."""
        return self

    def without_passive_scalars(self) -> "Data":
        """Return the problem of the flow, with only those scalars that act on it."""
        return self

    def is_near(self, other: Array, state: Array, tol: float) -> bool:
        """Return whether an `other` flow's velocity is within `tol` times this one's `speed` of it. NaN is not."""
        return bool(norm(self.layout.velocity(other - state)) <= tol * self.speed(state))

    def at_rest(self) -> Array:
        """Return the state that is zero but for the given boundary values."""
        return self.layout.joined({VELOCITY: self.boundary})

    def conformed(self, state: Array) -> Array:
        """Return the nearest state that meets the boundary conditions, and has the right mean pressure."""
        result = self.equations.normalized(state)
        velocity = self.layout.velocity(result)
        velocity[...] = self.boundary + self.equations.free_space.project(velocity)
        return result

    def at(self, state: Array) -> "Data":
        """Return the data with the viscosity that the fluid has in this flow."""
        if self.law is None:
            return self
        velocity = self.equations.field(self.layout.velocity(state))
        return replace(self, viscosity=self.law(self.equations.shear_rate(velocity)))

    def thinning(self, state: Array) -> Thinning | None:
        """Return how the viscosity responds to a change in this flow, or None if it does not."""
        if self.law is None:
            return None
        velocity = self.equations.field(self.layout.velocity(state))
        return rheology.thinning(self.law, velocity, self.equations.shear_rate(velocity))

    def momentum(self, state: Array, inertia: float = 1.0) -> Array:
        """Return the momentum's residual without the pressure's term, on every row, at a share of the `inertia`."""
        velocity = self.layout.velocity(state)
        wind = velocity if inertia else None
        rows = self.equations.momentum(velocity, self.at(state).coefficients, wind, inertia) - self.load
        return rows if self.resistances is None else rows + self.resistances.rows(velocity)

    def residual(self, state: Array, inertia: float = 1.0) -> Array:
        """Return a flow's residual at a share of its `inertia`. It is laid out as a state. Fixed rows are 0."""
        return self.equations.residual_from(self.momentum(state, inertia), state)

    def inertia_slope(self, state: Array, inertia: float) -> Array:
        """Return the residual's derivative by the share of the inertia, at that share."""
        velocity = self.layout.velocity(state)
        # Without the viscosity, only the inertial terms are left.
        rows = self.equations.momentum(velocity, self.other_coefficients, wind=velocity)
        return self.layout.joined({VELOCITY: self.equations.free_space.project(rows)})

    def linearization(self, state: Array, inertia: float = 1.0, *, newton: bool = True) -> Linearization:
        """Return Newton's linearisation at a flow, or Picard's, which holds the wind and the viscosity fixed."""
        return Linearization(
            coefficients=self.at(state).coefficients,
            wind=inertia * self.layout.velocity(state),
            newton=newton,
            thinning=self.thinning(state) if newton else None,
            resistances=self.resistances,
        )

    def stokes_linearization(self) -> Linearization:
        """Return the equations of creeping flow at the present viscosity, which are linear."""
        return Linearization(self.coefficients, resistances=self.resistances)

    def residual_slope(self, linearization: Linearization, change: Array) -> Array:
        """Return the residual's derivative along a `change` of the state, by some `linearization`."""
        rows = self.equations.linearized(linearization, self.layout.velocity(change))
        return self.equations.residual_from(rows, change)

    def rhs_norm(self) -> float:
        """Return the norm of the right-hand side, with the Dirichlet rows. It is the paper's |b|."""
        equations = self.equations
        lifted = equations.momentum(self.boundary, self.coefficients, region=equations.driven_cells)
        momentum = equations.free_space.project(lifted - self.load)
        continuity = equations.continuity(self.boundary)
        return float(norm([norm(momentum), norm(continuity), norm(self.boundary)]))

    def momentum_scale(self) -> float:
        """Return the size of the momentum rows' terms, for the velocity that is zero away from the boundary."""
        equations = self.equations
        rows = equations.momentum(self.boundary, self.coefficients, self.boundary, region=equations.driven_cells)
        return float(norm(rows) + norm(self.load))
