"""The value of an expression at a point that stays put while the mesh moves.

Each of its variables is found at the nodes of the cells that hold the point, and interpolated from there. That is exact
for the velocity, the pressure and the transported fields.
"""

from typing import NamedTuple

import numpy as np

from .._case.case import Case
from .._case.outputs import Output
from .._fem.space import Space
from .._physics import densities
from .._physics.case_at_points import CaseAtPoints
from .._physics.points import Setting
from .._physics.term import Values
from .._types import AnyArray, Array
from .integrals import STATISTIC, Integral
from .moving_probe import Touching
from .statistics import at_nodes_of


class RoamingValue(NamedTuple):
    """Such a value, in any of some cells."""

    cells: Array  # in ascending order
    integral: Integral  # whose points are their nodes

    @staticmethod
    def among(case: Case, space: Space, output: Output, cells: Array) -> "RoamingValue":
        """Return an output's value in some `cells`."""
        return RoamingValue(cells, Integral(case, output, STATISTIC, at_nodes_of(case, space, output, cells)))

    def weights(self, touching: Touching) -> Array:
        """Return what each of its points adds in each sample (B, points), from the cells that are `touching` it."""
        weights = np.zeros((len(touching.is_inside), len(self.cells), touching.values.shape[1]))
        weights[touching.samples, np.searchsorted(self.cells, touching.cells)] = touching.values
        return weights.reshape(len(weights), -1)

    def variables(self, at_points: CaseAtPoints, setting: Setting, flow: Values) -> dict[str, AnyArray]:
        """Return its variables at all its points."""
        return densities.variables(self.integral.variables, at_points, setting, flow)

    def of(self, at_points: CaseAtPoints, setting: Setting, variables: dict[str, AnyArray], count: int = 1) -> AnyArray:
        """Return its expression (samples, count) of some `variables`, at its own point."""
        point = np.array(self.integral.output.point)[:, None, None]
        at_its_point = setting._replace(places=at_points.device.upload(np.tile(point, count)))
        return densities.expression_of(self.integral.integrand, at_points, at_its_point, variables)

    def interpolated(
        self, at_points: CaseAtPoints, variables: dict[str, AnyArray], weights: AnyArray
    ) -> dict[str, AnyArray]:
        """Return the `variables` at its own point: (samples, 1) each."""
        return {name: at_points.xp.sum(found * weights, axis=1, keepdims=True) for name, found in variables.items()}

    def values(self, at_points: CaseAtPoints, setting: Setting, flow: Values, touching: Touching) -> Array:
        """Return its values (B,) on the host, or NaN where the point is in none of its cells."""
        device = at_points.device
        weights = device.upload(self.weights(touching))
        variables = self.interpolated(at_points, self.variables(at_points, setting, flow), weights)
        found = device.download(self.of(at_points, setting, variables))
        return np.where(touching.is_inside, found, np.nan)[:, 0]
