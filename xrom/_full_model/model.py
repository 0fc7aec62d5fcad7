"""The full model of one case: its discretisation, built when first needed, and its solves."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.case import Case
from .._case.results import reported, reported_gradients
from .._case.spec import CaseSpec
from .._discretization.origin import spec_of
from .._errors import XromError, check_integer, warn
from .._fem.admissible import coefficient_faults
from .._fem.constraints import FreeSpace
from .._fem.data import Data
from .._fem.equations import Equations
from .._fem.pattern import Pattern
from .._fem.sizes import check_direct_fits, least_direct_bytes, most_direct_bytes
from .._fem.space import Space
from .._mesh.limits import check_iterative_fits, iterative_bytes
from .._mesh.mesh import Mesh, cell_type
from .._motion.motion import FoldError, Motion
from .._numerics.tangent import End, derivative, tangents
from .._runtime.memory import memory_at_hand
from .._runtime.parallel import MOST_WORKERS
from .._runtime.threads import Item, Result, serial_blas, thread_map
from .._types import Array
from .borrowing import KnownFlows
from .direct_saddle import DirectSaddle
from .factor import Factor
from .nonlinear import Flow, FullTask, failed_flow, solve_flow
from .saddle import Saddle

if TYPE_CHECKING:
    from .._fem.sweep import Sweep

_TANGENT_PASSES = 4  # Each gains about five digits, as the factorisation is of a penalised matrix.
_ROUNDING = 1e-11  # A change below this share of the flow's size is not told from rounding errors.


class Neighbour(NamedTuple):
    """A sample close to one whose flow is known, at the end of a finite difference."""

    data: Data
    # It takes a state, and is smooth near the known flow even where the true outputs are not.
    raw_outputs: Callable[[Array], Array]


class FullModel(ABC):
    """The finite-element model of one case. A subclass says how the parameters give a sample's data and outputs.

    Throughout, `point` (m,) is one sample of the parameters, and `values` (B, m) is a batch of them. A `state` is the
    vector of all a flow's unknowns, as the case's layout places them, and `states` has one in each row.
    """

    def __init__(self, case: Case, space: Space | None = None) -> None:
        self.case = case
        self._space = space
        self._memory_budget = np.inf
        self._sweeps: dict[str, Sweep] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker rebuilds the rest faster than it could receive it. One with less memory may change solver by itself.
        return type(self), (self.case,), {"is_iterative": True} if self.is_iterative else None

    @abstractmethod
    def batch_data(self, values: Array) -> list[Data]:
        """Return each sample's equations, viscosity, boundary values and load. A mesh that folds is a `FoldError`."""

    @abstractmethod
    def raw_outputs(self, values: Array, states: Array, data: list[Data] | None = None) -> Array:
        """Return the outputs (B, outputs) at unit density and gauge pressure. The samples' `data` may save work."""

    @abstractmethod
    def output_slopes(self, point: Array, data: Data, state: Array) -> Array:
        """Return the derivatives (outputs, size) of one flow's raw outputs by its state."""

    def output_ranges(self, point: Array, data: Data, state: Array) -> Array:
        """Return how much the expression of each extreme varies in one flow, and 0 for the other outputs."""
        return np.zeros(len(self.case.outputs))

    @abstractmethod
    def _neighbours(self, point: Array, parameter: int, data: Data, state: Array) -> list[End[Neighbour]]:
        """Return the ends of a finite difference along one parameter, about a flow."""

    @property
    def memory(self) -> float:
        """The bytes within which its solves and anchors must stay."""
        return min(self._memory_budget, memory_at_hand())

    @contextmanager
    def within_memory(self, budget: float) -> Iterator[None]:
        """Within the block, solve no more at once, and keep no more anchors, than fit in `budget` bytes."""
        self._memory_budget = budget
        try:
            yield
        finally:
            self._memory_budget = np.inf

    @contextmanager
    def solving_iteratively(self) -> Iterator[None]:
        """Within the block, use the iterative solver."""
        own = self.is_iterative
        self.is_iterative = True
        vars(self).pop("saddle", None)
        try:
            yield
        finally:
            self.is_iterative = own
            vars(self).pop("saddle", None)

    @cached_property
    def spec(self) -> CaseSpec:
        """What the user wrote, by which the case can be put on another mesh. It is an `XromError` if that is lost."""
        return spec_of(self.case)

    @cached_property
    def space(self) -> Space:
        """The finite elements on the unmoved mesh."""
        return self._space or Space.of(self.case)

    @cached_property
    def free_velocities(self) -> FreeSpace:
        """The velocities that the conditions leave free on the unmoved mesh."""
        return FreeSpace(self.space, self.case.fixed_nodes, self.case.constraints)

    @cached_property
    def equations(self) -> Equations:
        """The discrete equations on the unmoved mesh."""
        return Equations(self.case, self.space, self.free_velocities)

    @cached_property
    def pattern(self) -> Pattern:
        """The direct solver's order of the velocity's unknowns."""
        return Pattern(self.case.mesh, self.free_velocities)

    @property
    def _fill_of_scalars(self) -> float:
        """How many times larger the scalars make the factors, whose fill goes with a node's unknowns squared."""
        coupling = self.case.coupling
        together = (self.case.dimension + len(coupling.active)) ** 2
        return (together + sum(len(group) ** 2 for group in coupling.passive_groups)) / self.case.dimension**2

    @property
    def direct_bytes(self) -> float:
        """About the most memory that one full solve takes with the direct solver."""
        return self.pattern.solve_bytes * self._fill_of_scalars

    @property
    def iterative_bytes(self) -> float:
        """The same with the iterative solver."""
        mesh = self.case.mesh
        return iterative_bytes(cell_type(mesh), len(mesh.cells), len(self.case.scalars))

    @cached_property
    def is_iterative(self) -> bool:
        """Whether its linear systems get the iterative solver: by the user's choice, or as the direct one won't fit."""
        mesh = self.case.mesh
        if self.case.linear_solver != "auto":
            return self.case.linear_solver == "iterative"
        if self._fill_of_scalars * most_direct_bytes(mesh) <= memory_at_hand():
            return False
        if self._fill_of_scalars * least_direct_bytes(mesh) > memory_at_hand():
            return True
        return self.direct_bytes > max(memory_at_hand(), self.iterative_bytes)

    def check_solve_fits(self) -> None:
        """Refuse a case whose full solve would not fit in memory, and say so if it needs the iterative solver."""
        mesh = self.case.mesh
        if self.is_iterative:
            check_iterative_fits(cell_type(mesh), len(mesh.cells), len(self.case.scalars))
        elif self._fill_of_scalars * most_direct_bytes(mesh) > memory_at_hand():
            check_direct_fits(mesh, self.direct_bytes)
        if self.is_iterative and self.case.linear_solver == "auto":
            warn(changing_over("A full solve", memory_at_hand(), self.iterative_bytes))

    @cached_property
    def saddle(self) -> Saddle:
        """The solver of the linearised equations on the unmoved mesh."""
        if not self.is_iterative:
            return DirectSaddle(self.equations, self.pattern)
        from .iterative_saddle import IterativeSaddle  # It loads the compiler.

        check_iterative_fits(cell_type(self.case.mesh), self.space.n_cells, len(self.case.scalars))
        return IterativeSaddle(self.equations)

    @property
    def solve_bytes(self) -> float:
        """About the most memory that one full solve takes."""
        return self.iterative_bytes if self.is_iterative else self.direct_bytes

    def sweep(self, precision: str = "float64") -> "Sweep":
        """Return what finds the residuals of a batch of flows at once, in some `precision`."""
        from .._backends.compiled import CompiledBackend
        from .._fem.sweep import Sweep

        if precision not in self._sweeps:
            self._sweeps[precision] = Sweep(self.case, self.space, CompiledBackend(precision))
        return self._sweeps[precision]

    @cached_property
    def known_flows(self) -> KnownFlows:
        """The flows whose factorised Newton matrices nearby flows borrow."""
        return KnownFlows(self)

    @cached_property
    def motion(self) -> Motion:
        """How the parameters move the mesh."""
        return Motion(self.space, self.case.parameters, self.case.shape)

    def saddle_of(self, data: Data) -> Saddle:
        """Return the solver on a sample's own shape."""
        return self.saddle.on(data.equations) if self.case.moves else self.saddle

    def space_at(self, point: Array) -> Space:
        """Return the finite elements on a sample's own shape. A mesh that folds is a `FoldError`."""
        return self.motion.moved(point) if self.case.moves else self.space

    def nodes(self, values: Array) -> Array:
        """Return the nodes (B, nodes, dimension) of each sample's own shape."""
        if self.case.moves:
            return self.motion.nodes(values)
        return np.broadcast_to(self.case.mesh.nodes, (len(values), *self.case.mesh.nodes.shape))

    def mean_mesh(self, values: Array) -> Mesh:
        """Return the mesh of the samples' mean shape."""
        return self.motion.mean_mesh(values) if self.case.moves else self.case.mesh

    def folds(self, point: Array) -> bool:
        """Return whether a sample's shape turns any cell inside out."""
        try:
            self.space_at(point)
        except FoldError:
            return True
        return False

    def faults(self, values: Array, extrapolate: bool) -> dict[int, str]:
        """Return the rows of `values` that cannot be solved, each with the reason."""
        faults = self.case.parameters.faults(values, extrapolate)
        if extrapolate and self.case.parameters.faults(values, most=1):
            return coefficient_faults(self.case, self.space, values) | faults
        return faults

    def checked(self, mu: Any, extrapolate: bool) -> tuple[Array, bool]:
        """Return a user's parameters as values that can all be solved, and whether they had a batch axis."""
        values, batched = self.case.parameters.batch(mu, extrapolate)
        if extrapolate and (faults := self.faults(values, extrapolate)):
            row = min(faults)
            raise XromError(f"Sample {row}: {faults[row]}" if batched else faults[row])
        return values, batched

    def data(self, point: Array) -> Data:
        """Return one sample's equations, viscosity, boundary values and load."""
        return self.batch_data(point[None])[0]

    def solve(self, task: FullTask) -> Flow:
        """Solve for one flow. It does not converge if the mesh folds or the data are not finite."""
        with serial_blas():
            try:
                data = self.data(task.point)
            except FoldError:
                return failed_flow(self.case.layout)
            if not data.is_finite:
                return failed_flow(self.case.layout)
            nearby = None if task.near is None or self.is_iterative else self.known_flows.at(*task.near)
            return solve_flow(self.saddle_of(data), data, task, nearby)

    def outputs(self, values: Array, states: Array, data: list[Data] | None = None) -> Array:
        """Return the outputs (B, outputs) as users see them."""
        return reported(self.case, values, self.raw_outputs(values, states, data))

    def output_gradients(self, point: Array, state: Array) -> Array:
        """Return the derivatives (outputs, m) of one converged flow's outputs, as users see them, by the parameters."""
        data = self.data(point)
        factor = self.saddle_of(data).newton(data, state)
        slopes = np.empty((len(self.case.outputs), len(point)))
        for parameter in range(len(point)):
            ends = self._neighbours(point, parameter, data, state)
            tangent = self._tangent(ends, factor, state)
            slopes[:, parameter] = derivative(ends, _conformed_outputs, state, tangent)
        raw = self.raw_outputs(point[None], state[None], [data])
        return reported_gradients(self.case, point[None], raw, slopes[None])[0]

    def _tangent(self, ends: list[End[Neighbour]], factor: Factor, state: Array) -> Array:
        """Return a flow's derivative by a parameter, or NaN if it has none. `factor` is Newton's matrix there."""
        found = tangents(ends, _conformed_residual, factor.solve, state, _TANGENT_PASSES)
        # A power law has no derivative in a fluid at rest, and then the corrections grow. Where the parameter leaves
        # the flow as it is they are rounding errors, which may grow too.
        rounding = _ROUNDING * norm(state) / max(abs(end.length) for end in ends)
        last_correction = norm(found[-1] - found[-2])
        settles = last_correction <= max(norm(found[0]), rounding)
        if self.case.shear_dependent and not settles:
            return np.full(len(state), np.nan)
        return found[-1]


def changing_over(work: str, memory: float, needed: float) -> str:
    """Return the message that some `work` gets the iterative solver, with which it takes the bytes `needed`."""
    return (
        f"{work} would not fit in {memory / 1e9:.3g} GB with the direct solver. So it gets the iterative one, whose "
        f'solves take about {needed / 1e9:.2g} GB. To choose that yourself, write linear = "iterative" in [solver].'
    )


def _conformed_residual(neighbour: Neighbour, state: Array) -> Array:
    return neighbour.data.residual(neighbour.data.conformed(state))


def _conformed_outputs(neighbour: Neighbour, state: Array) -> Array:
    return neighbour.raw_outputs(neighbour.data.conformed(state))


def timed_solve(model: FullModel, task: FullTask) -> tuple[Flow, float]:
    """Return one full solve and its seconds, not counting the set-up. This is a task for a pool."""
    _ = model.saddle
    start = time.perf_counter()
    return model.solve(task), time.perf_counter() - start


def is_long(model: FullModel, solves: int) -> bool:
    """Return whether so many full solves will take seconds."""
    return solves * model.case.mesh.nodes.size * (1 if model.case.dimension == 2 else 5) > 200_000


def solves_that_fit(model: FullModel) -> int:
    """Return how many full solves can run at once. With the anchors they take up to three quarters of the memory."""
    return max(1, int((0.75 * model.memory - model.known_flows.most_bytes) / model.solve_bytes))


def side_by_side(
    model: FullModel,
    function: Callable[[Any, Item], Result],
    items: Sequence[Item],
    on_result: Callable[[Result], None] | None = None,
) -> list[Result]:
    """Run tasks that may each factorise a matrix, on as many threads as there is memory for."""
    _ = model.known_flows  # made here, not by each thread
    return thread_map(partial(function, model), items, solves_that_fit(model), on_result)


def workers_that_fit(model: FullModel, workers: int) -> int:
    """Return how many of the `workers` have the memory for a full solve, and warn if that is fewer."""
    if check_integer("workers", workers, 1, MOST_WORKERS) == 1 or workers <= (most := solves_that_fit(model)):
        return workers
    warn(
        f"Each full solve takes about {model.solve_bytes / 1e9:.2g} GB, and there are "
        f"{model.memory / 1e9:.3g} GB. So it gets {most} worker(s), not {workers}."
    )
    return most
