"""What a solver of the linearised equations offers, whether it is direct or iterative."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._fem.data import Data
from .._fem.equations import Equations, Linearization
from .._physics.navier_stokes import VISCOSITY
from .._types import Array
from .factor import Factor


class Saddle(ABC):
    """The solver of one case's linearised equations, on one shape."""

    is_iterative: bool

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    @abstractmethod
    def on(self, equations: Equations) -> "Saddle":
        """Return the same solver on a moved mesh. It keeps this one's orderings."""

    @abstractmethod
    def factor(self, linearization: Linearization, shift: float = 0.0) -> Factor:
        """Factorise a linearisation, plus `shift` times the mass matrix. A singular one is a `SingularError`."""

    @abstractmethod
    def poisson(self, loads: Array, accuracy: float = 1e-10) -> Array:
        """Solve the vector Poisson problem among the free velocities, for each row of `loads`, to some `accuracy`."""

    @cached_property
    def steps_for_a_factor(self) -> float:
        """About how many solves cost as much as a new factor does."""
        return 1.0

    @property
    def linear_steps(self) -> int:
        """How many steps GMRES has taken, if this is the solver `for_one_solve`."""
        return 0

    def for_one_solve(self) -> "Saddle":
        """Return the solver for one thread's sequence of matrices, each of which may reuse the last one's arrays."""
        return self

    def newton(self, data: Data, state: Array, inertia: float = 1.0, shift: float = 0.0) -> Factor:
        """Factorise Newton's matrix at a flow, with a share of its `inertia`, plus `shift` times the mass matrix."""
        return self.factor(data.linearization(state, inertia), shift)

    @cached_property
    def stokes(self) -> Factor:
        """The Stokes matrix at unit viscosity."""
        return self.factor(Linearization({VISCOSITY: np.ones_like(self.equations.space.volume)}))

    @property
    def poisson_sink(self) -> float:
        """What multiplies the field itself in the Poisson problem. It is 0 unless only drag may hold a stream back."""
        case = self.equations.case
        return self.equations.space.width**-2 if case.formulas.coefficients and not len(case.fixed_nodes) else 0.0
