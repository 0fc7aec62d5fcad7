"""The kinds of output, and one entry of [outputs] as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._expressions.formulas import SHEAR_RATE
from .._expressions.parameters import Parameters
from .._types import Array
from .scalars import Scalar
from .unknowns import PRESSURE, SWIRL

MEASURED_KINDS = ("force", "moment", "shear", "pressure", "velocity", "flux", "integral")
EXTREMES = ("max", "min")
STATISTICS = (*EXTREMES, "mean", "total", "value")
"""The outputs of any expression of the fields. A "total" is its integral."""

SCALAR_FLOW = "scalar flow"  # what diffuses in through a boundary: heat, a species, or the swirl's angular momentum
OUTPUT_KINDS = (*MEASURED_KINDS, *STATISTICS, SCALAR_FLOW, "expression")
REACTION_KINDS = ("force", "moment")
VELOCITY_KINDS = ("velocity", "flux", "integral")  # The other measured kinds are stresses.

COMPONENTS = ("velocity_x", "velocity_y", "velocity_z")
WALL_SHEAR = "wall_shear"
OF_GRADIENTS = (SHEAR_RATE, "viscosity", WALL_SHEAR)


def output_variables(dimension: int, swirls: bool) -> tuple[str, ...]:
    """Return the names by which a statistic's expression knows the flow."""
    return (*COMPONENTS[: dimension + swirls], "speed", PRESSURE, *OF_GRADIENTS)


@dataclass(frozen=True)
class Output:
    """One entry of [outputs]. Its `kind` decides which of the other fields it uses."""

    kind: str  # one of OUTPUT_KINDS
    boundaries: tuple[str, ...] = ()
    point: tuple[float, ...] = ()  # of a probe, or the one that a moment is about
    component: int = 0
    text: str = ""  # of an expression
    attached: bool = False  # whether a probe moves with the mesh
    center: tuple[str, ...] = ()  # expressions of the point that a moment is about, if it moves away from `point`
    integrand: str = ""  # the expression that a statistic is of
    regions: tuple[str, ...] = ()  # of a statistic. With neither these nor boundaries, it is taken everywhere.
    by_flow: bool = False  # whether a mean is weighted by the flow through its boundaries
    scalar: str = ""  # whose flow it is

    @property
    def is_affine(self) -> bool:
        """Whether it is a form in the velocity and the pressure, whose parts can be projected in advance."""
        return self.kind in (*MEASURED_KINDS, "expression") and not self.center

    def factor(self, density: str, scalars: Mapping[str, Scalar]) -> str:
        """Return what its raw value is multiplied by, as an expression of the parameters."""
        if self.scalar == SWIRL:  # The torque on a wall is the angular momentum that the fluid loses there.
            return f"-({density})"
        if self.scalar:
            return scalars[self.scalar].capacity
        return density if self.kind in ("force", "moment", "pressure", "shear", "integral") else "1"

    def shifts(self, parameters: Parameters, values: Array) -> Array:
        """Return how far a moment's centre is from `point`, at the parameters `values` (B, m): (B, dimension)."""
        if not self.center:
            return np.zeros((len(values), len(self.point)))
        return parameters.evaluate(self.center, values) - self.point
