"""A batch of solved flows. Every array has one row for each sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._case.unknowns import PRESSURE, SWIRL, TEMPERATURE, VELOCITY
from .._errors import at_key, warn
from .._fem.assembly import each_component
from .._fem.probe import probes
from .._fem.space import Space
from .._full_model.indicators import Approximations, eta
from .._full_model.model import FullModel
from .._full_model.nonlinear import Flow, FullTask
from .._full_model.spectrum import growth_rate, rough_growth_rate
from .._options import DEFAULTS
from .._runtime.progress import reporter
from .._types import Array
from .fields import Fields, FullFields, MixedFields, ReducedFields, Sampling, everything


@dataclass(frozen=True, eq=False, kw_only=True)
class Flows:
    """A batch of solved flows, from the full model, a reduced one, or both."""

    model: FullModel
    fields: Fields
    values: Array  # (B, m)
    converged: Array
    iterations: Array
    linear_iterations: Array
    used_full_model: Array
    stall: str = ""  # why the iterative solver gave up, in the first full solve that failed so

    @staticmethod
    def of_full_solves(model: FullModel, values: Array, solves: list[Flow]) -> "Flows":
        """Return the flows of some full `solves`, at the parameters `values` (B, m)."""
        return Flows(
            model=model,
            fields=FullFields(model, values, solves),
            values=values,
            converged=np.array([flow.converged for flow in solves], dtype=bool),
            iterations=np.array([flow.iterations for flow in solves], dtype=np.int64),
            linear_iterations=np.array([flow.linear_iterations for flow in solves], dtype=np.int64),
            used_full_model=np.ones(len(values), dtype=bool),
            stall=next((flow.why_not for flow in solves if flow.why_not), ""),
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
        """Return these flows, with those that are marked as `replaced` giving way to the `full` ones."""
        converged = self.converged.copy()
        iterations = self.iterations.copy()
        converged[replaced] = full.converged
        iterations[replaced] = full.iterations
        fields = MixedFields(self.fields, replaced, full.fields)
        return replace(self, fields=fields, converged=converged, iterations=iterations, used_full_model=replaced)

    def velocity(self) -> Array:
        """Return the velocity at the nodes: (B, nodes, components). Any swirl is the last."""
        return self._velocity(everything, len(self.model.case.mesh.nodes))

    def _velocity(self, sampling: Sampling, places: int) -> Array:
        case = self.model.case
        values = self.fields.sampled(VELOCITY, sampling)
        if case.swirls:
            values = np.hstack([values, self.fields.sampled(SWIRL, sampling)])
        return values.reshape(len(self), case.dimension + case.swirls, places).mT

    def _with_level(self, name: str, excesses: Array, exists: Array) -> Array:
        """Return a transported field's values (B, n) from its `excesses`. They are 0 where it does not exist."""
        return (excesses + self.model.case.levels(name, self.values)[:, None]) * exists

    def field(self, name: str) -> Array:
        """Return a transported field at the nodes: (B, nodes)."""
        unknown = self.model.case.layout.unknowns[name]
        exists = np.isin(np.arange(unknown.places), np.asarray(unknown.extent))
        return self._with_level(name, self.fields.sampled(name, everything), exists)

    def field_at(self, name: str, points: Array) -> Array:
        """Return a transported field at `points` (n, dimension): (B, n)."""

        def values_at(flows: Flows, space: Space) -> Array:
            matrix, _, is_in_fluid = probes(space, points)
            excesses = flows.fields.sampled(name, lambda vectors: vectors @ matrix.T)
            return flows._with_level(name, excesses, is_in_fluid | (name == TEMPERATURE))

        return self._on_each_shape(values_at, len(points))

    def true_pressure(self, sampled: Array) -> Array:
        """Return values (B, n) of the pressure as users see them: with the ambient pressure, times the density."""
        return self.model.case.densities(self.values)[:, None] * (sampled + self.fields.ambient()[:, None])

    def pressure(self) -> Array:
        """Return the pressure at the cells' centres, as users see it: (B, cells)."""
        return self.true_pressure(self.fields.sampled(PRESSURE, self.model.case.layout.unknowns[PRESSURE].measured))

    def _on_each_shape(self, values_at: Callable[["Flows", Space], Array], *shape: int) -> Array:
        if not self.model.case.moves:
            return values_at(self, self.model.space)
        result = np.full((len(self), *shape), np.nan)
        for row in np.flatnonzero(self.converged):
            with at_key(f"When {self.model.case.parameters.describe(self.values[row])}"):
                result[row] = values_at(self.take(np.array([row])), self.model.space_at(self.values[row]))[0]
        return result

    def velocity_at(self, points: Array) -> Array:
        """Return the velocity at `points` (n, dimension): (B, n, components)."""

        def values_at(flows: Flows, space: Space) -> Array:
            matrix = probes(space, points).velocity
            return flows._velocity(partial(each_component, matrix), len(points))

        return self._on_each_shape(values_at, len(points), points.shape[1] + self.model.case.swirls)

    def pressure_at(self, points: Array) -> Array:
        """Return the pressure at `points` (n, dimension), as users see it: (B, n)."""

        def values_at(flows: Flows, space: Space) -> Array:
            matrix = probes(space, points).pressure
            return flows.fields.sampled(PRESSURE, lambda vectors: vectors @ matrix.T)

        return self.true_pressure(self._on_each_shape(values_at, len(points)))

    def states(self, rows: Array) -> Array:
        """Return some samples' states (rows, size), as the full model has them."""
        case = self.model.case
        part = self.fields.take(rows)
        states = case.layout.joined({name: part.sampled(name, everything) for name in case.layout.names})
        # A model of format 2 may have the ambient pressure among its unknowns, and the full model never does.
        shift = part.ambient() - case.ambient_pressures(self.values[rows])
        case.layout.measured(states)[PRESSURE] += shift[:, None]
        return states

    def state(self, row: int) -> Array:
        """Return one sample's state, as the full model has it."""
        return self.states(np.array([row]))[0]

    def raw_outputs(self) -> Array:
        """Return the raw outputs (B, outputs) of a reduced model's flows, as the full model has them."""
        assert isinstance(self.fields, ReducedFields)
        return self.fields.raw_outputs_of(self.model.case)

    def residual(self) -> Array:
        """Return the paper's indicator eta: (B,)."""
        return eta(self.model, self.values, self.converged, Approximations(self.states))

    def nearest_full_flow(self, row: int) -> Array:
        """Return the state of the full model's flow that one sample approximates, or NaN if there is none."""
        state = self.state(row)
        if self.used_full_model[row] or not self.converged[row]:
            return state
        return self.model.solve(FullTask(self.values[row], guess=state, any_branch=True)).state

    def growth_rate(self, row: int, state: Array, *, for_its_sign: bool = False) -> float:
        """Return the growth rate of one sample's equations at a `state`, or NaN if that is not finite."""
        if not np.isfinite(state).all():
            return np.nan
        data = self.model.data(self.values[row])
        find = rough_growth_rate if for_its_sign and self.model.is_iterative else growth_rate
        return find(self.model.saddle_of(data), data, state)

    def growth_rates(self) -> Array:
        """Return the growth rate of the full model's flow that each sample approximates: (B,)."""
        return np.array([self.growth_rate(row, self.nearest_full_flow(row)) for row in range(len(self))])


def solve_in_full(
    model: FullModel,
    values: Array,
    tol: float,
    method: str = DEFAULTS.method,
    max_iterations: int | None = None,
    progress: bool | None = False,
) -> Flows:
    """Solve the full model at each of `values` (B, m), in turn."""
    solves = list[Flow]()
    with reporter(progress) as report:

        def tell(text: str) -> None:
            report(text, len(solves) / len(values) if len(values) > 1 else None)

        for point in values:
            solves.append(model.solve(FullTask(point, tol, method, max_iterations, report=tell)))
    return Flows.of_full_solves(model, values, solves)


def warn_of_failures(flows: Flows) -> None:
    """Warn if any of the `flows` did not converge."""
    if flows.converged.all():
        return
    failed = np.flatnonzero(~flows.converged)
    first = flows.model.case.parameters.describe(flows.values[failed[0]])
    where = f" (the first at {first})" if first else ""
    if flows.model.folds(flows.values[failed[0]]):
        where = f" (the mesh folds at the first, {first})"
    advice = flows.stall or "See `converged`."
    warn(f"{len(failed)} of {len(flows)} samples did not converge, and their results are NaN{where}. {advice}")
