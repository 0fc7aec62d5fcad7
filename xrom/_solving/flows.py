"""A batch of solved flows. Every array has one row for each sample."""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import warn
from .._fem.assembly import each_component
from .._fem.probe import probes
from .._full.indicators import indicator
from .._full.model import FullModel
from .._full.nonlinear import Flow
from .._types import Array
from .fields import Fields, FullFields, MixedFields, everything


@dataclass(frozen=True, eq=False, kw_only=True)
class Flows:
    model: FullModel
    fields: Fields
    values: Array  # (B, m)
    converged: Array
    iterations: Array
    linear_iterations: Array
    used_full_model: Array

    @staticmethod
    def of_full_solves(model: FullModel, values: Array, solves: list[Flow]) -> "Flows":
        return Flows(
            model=model,
            fields=FullFields(model, values, solves),
            values=values,
            converged=np.array([flow.converged for flow in solves], dtype=bool),
            iterations=np.array([flow.iterations for flow in solves], dtype=np.int64),
            linear_iterations=np.zeros(len(values), dtype=np.int64),
            used_full_model=np.ones(len(values), dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Flows":
        return replace(
            self,
            fields=self.fields.take(rows),
            values=self.values[rows],
            converged=self.converged[rows],
            iterations=self.iterations[rows],
            linear_iterations=self.linear_iterations[rows],
            used_full_model=self.used_full_model[rows],
        )

    def with_full_solves(self, replaced: Array, full: "Flows") -> "Flows":
        """These flows, with those marked in `replaced` giving way to `full`."""
        converged, iterations = self.converged.copy(), self.iterations.copy()
        converged[replaced], iterations[replaced] = full.converged, full.iterations
        fields = MixedFields(self.fields, replaced, full.fields)
        return replace(self, fields=fields, converged=converged, iterations=iterations, used_full_model=replaced)

    def velocity(self) -> Array:
        """(B, nodes, dimension)"""
        nodes, dimension = self.model.case.mesh.nodes.shape
        return self.fields.velocity(everything).reshape(len(self), dimension, nodes).mT

    def pressure(self) -> Array:
        """(B, cells)"""
        return self.fields.pressure(lambda vectors: vectors[:, :: self.model.case.pressure_width])

    def velocity_at(self, points: Array) -> Array:
        """At `points` (n, dimension): (B, n, dimension)."""
        matrix = probes(self.model.space, points).velocity
        values = self.fields.velocity(lambda vectors: each_component(matrix, vectors))
        return values.reshape(len(self), points.shape[1], len(points)).mT

    def pressure_at(self, points: Array) -> Array:
        """At `points` (n, dimension): (B, n)."""
        matrix = probes(self.model.space, points).pressure
        return self.fields.pressure(lambda vectors: vectors @ matrix.T)

    def _vectors(self, rows: Array) -> tuple[Array, Array]:
        part = self.fields.take(rows)
        return part.velocity(everything), part.pressure(everything)

    def residual(self) -> Array:
        return indicator(self.model, self.values, self.converged, self._vectors, eta=True)

    def error_estimate(self) -> Array:
        return indicator(self.model, self.values, self.converged, self._vectors, eta=False)


def solve_in_full(model: FullModel, values: Array, tol: float, method: str = "auto", budget: int = 0) -> Flows:
    return Flows.of_full_solves(model, values, [model.solve(point, tol, None, method, budget) for point in values])


def warn_of_failures(flows: Flows) -> None:
    failed = np.flatnonzero(~flows.converged)
    if not len(failed):
        return
    first = flows.model.case.parameters.describe(flows.values[failed[0]])
    where = f" (the first at {first})" if first else ""
    warn(f"{len(failed)} of {len(flows)} samples did not converge, and their results are NaN{where}. See `converged`.")
