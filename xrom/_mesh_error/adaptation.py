"""Refining one mesh for the whole parameter box: estimate the errors, divide the cells to blame, and repeat."""

import time
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._boundaries.periodic import periodic_images
from .._case.sampling import CHECKING, Sampler
from .._discretization.definition import discretize
from .._discretization.origin import given_mesh
from .._errors import XromError, XromWarning
from .._full_model.kinds import full_model
from .._full_model.model import FullModel
from .._full_model.nonlinear import FullTask
from .._full_model.scales import OutputSizes, Scales, relative
from .._mesh.mesh import Mesh
from .._refinement.children import Children, evenly
from .._refinement.marking import where_needed
from .._refinement.subdivision import Subdivision
from .._runtime.progress import Report
from .._runtime.threads import serial_blas
from .._types import Array
from .comparison import Comparison, Finding
from .correction import MEMORY_GROWTH
from .estimator import MeshErrorEstimator
from .finer import comparison_bytes
from .indicators import indicators
from .samples import spread_samples

_MOST_SAMPLES = 16
_LEADERS = 3  # The samples that did worst guide the cycles, and the rest are looked at once those pass.
_SHARES = (0.2, 0.65)  # the least and the most of the error whose cells are divided in one cycle
# The cells' shares of an error may cancel by chance. Neighbours' cancel by nature, so this part of what random signs
# would leave is the least that is believed.
_LEAST_LEFT = 0.25
_MOST_CYCLES = 60


class Goal(NamedTuple):
    """What a refinement is asked to reach, and how."""

    tol: float  # for each output's estimate, relative to its largest magnitude
    max_cells: int
    uniform: bool
    deadline: float = np.inf  # by `time.monotonic`. No cycle begins after it.
    memory: float = np.inf  # bytes


class Refined(NamedTuple):
    """A case on the mesh that a refinement ended with."""

    model: FullModel
    findings: list[Finding]  # on that mesh, at each sample that could be solved
    errors: Array  # (outputs,): the largest relative estimates; 0 for an output that is `divergent`
    divergent: Array  # (outputs,): whether each has no limit as the cells shrink
    obstacle: str | None  # why it stopped short of the tolerance, if it did


class _Examined(NamedTuple):
    """One sample on one mesh."""

    finding: Finding
    errors: Array  # (outputs,), absolute; zero for an output that no mesh can mend, and infinite where not known
    sizes: OutputSizes  # (1, outputs)
    indicators: Array | None  # (outputs, cells, dimension)


class _Cycle:
    """One mesh, and the samples that have been examined on it."""

    def __init__(self, model: FullModel, goal: Goal, samples: Array, sizes: dict[int, OutputSizes]) -> None:
        """Start on a mesh. The outputs' `sizes` at each sample, by its number, are carried from mesh to mesh."""
        self.model = model
        self.examined = dict[int, _Examined]()
        self._goal = goal
        self._samples = samples
        self._sizes = sizes
        self._tried = set[int]()
        self._estimator = MeshErrorEstimator(model)

    def examine(self, numbers: list[int]) -> None:
        """Solve the samples with these `numbers`, and estimate their errors. One that has no flow is left out."""
        numbers = [number for number in numbers if number not in self._tried]
        self._tried.update(numbers)
        for number, found in zip(numbers, self._estimator.map(self._examine, self._samples[numbers]), strict=True):
            if found is not None:
                self.examined[number] = found
                self._sizes[number] = found.sizes

    def _examine(self, point: Array) -> _Examined | None:
        flow = self.model.solve(FullTask(point))
        if not flow.converged:
            return None
        comparison = Comparison(self._estimator.finer, point, flow.state)
        finding = comparison.finding()
        sizes = Scales(self.model, self._goal.tol).outputs(point[None], flow.state[None])
        errors = np.nan_to_num(finding.errors, nan=np.inf, posinf=np.inf)
        shares = None
        if not self._goal.uniform and np.isfinite(comparison.fine_state).all():
            with serial_blas():
                shares = indicators(comparison)
            of_random_signs = np.linalg.norm(shares.sum(axis=2), axis=1)
            errors = np.maximum(errors, _LEAST_LEFT * of_random_signs)
        can_be_mended = ~finding.divergent & np.isfinite(finding.outputs)
        return _Examined(finding, np.where(can_be_mended, errors, 0), sizes, shares)

    def relative_errors(self) -> Array:
        """Return the examined samples' errors (samples, outputs), over the outputs' largest magnitudes."""
        sizes = OutputSizes.none(len(self.model.case.outputs))
        for of_one_sample in self._sizes.values():
            sizes = sizes.including(of_one_sample)
        errors = np.array([one.errors for one in self.examined.values()])
        # An output that is zero by symmetry is all error on a mesh that is not symmetric.
        may_be_zero = sizes.largest <= 2 * errors.max(axis=0)
        return relative(errors, np.where(may_be_zero, np.maximum(sizes.floors, sizes.largest), sizes.largest))

    def worst(self) -> float:
        """Return the largest relative error so far. It is infinite if no sample could be solved."""
        return float(self.relative_errors().max()) if self.examined else np.inf

    def leaders(self) -> list[int]:
        """Return the numbers of the samples that did worst: for each output its own, in the order of their errors."""
        errors = self.relative_errors()
        numbers = np.array(list(self.examined))
        of_outputs = numbers[errors.argmax(axis=0)][np.argsort(-errors.max(axis=0))]
        overall = numbers[np.argsort(-errors.max(axis=1))]
        return list(dict.fromkeys([*of_outputs.tolist(), *overall.tolist()]))[:_LEADERS]

    def children(self, mesh: Mesh, thrift: float) -> Children:
        """Return how to divide the `mesh`. With a `thrift` above 1, so many times less of the error is dealt with."""
        tol = self._goal.tol
        errors = self.relative_errors()
        shares = [one.indicators for one in self.examined.values() if one.indicators is not None]
        if len(shares) < len(errors) or not np.isfinite(errors).all():
            return evenly(mesh)
        # Each output at each sample counts by how far it is from passing.
        blame = np.array(shares)
        blame /= blame.sum(axis=(2, 3), keepdims=True) + np.finfo(float).tiny
        total = np.tensordot((errors - tol / 2).clip(0), blame, 2)
        share = np.clip(1.3 * (1 - tol / errors.max()), *_SHARES)
        return where_needed(mesh, total, share / thrift, _images(self.model, mesh))


def refine_mesh(model: FullModel, goal: Goal, report: Report) -> Refined:
    """Return a case on a mesh that meets a `goal` all over the box, or on the best one within its limits."""
    case = model.case
    count = min(4 + 2 * len(case.parameters.names), _MOST_SAMPLES)
    samples = spread_samples(case, Sampler(case, "mixed", 0, stream=CHECKING), count)
    everyone = list(range(len(samples)))
    sizes = dict[int, OutputSizes]()
    report(f"{len(case.mesh.cells):,} cells, estimating the error", None)
    cycle = _Cycle(model, goal, samples, sizes)
    cycle.examine(everyone)
    if not cycle.examined:
        raise XromError("The full model converged at no sample, so the mesh's error is not known. Mesh it more finely.")

    first_error = cycle.worst()
    obstacle: str | None = f"it reached the limit of {_MOST_CYCLES} cycles"
    for _ in range(_MOST_CYCLES):
        if cycle.worst() <= goal.tol:
            cycle.examine(everyone)
        if cycle.worst() <= goal.tol:
            obstacle = None
            break
        done = np.log(first_error / cycle.worst()) / np.log(first_error / goal.tol) if first_error < np.inf else 0
        report(f"{len(cycle.model.case.mesh.cells):,} cells, mesh error {cycle.worst():.1e}", max(0, float(done)))
        try:
            cycle = _next_cycle(cycle, goal, samples, sizes)
        except XromError as error:
            obstacle = str(error)[0].lower() + str(error)[1:]
            break

    cycle.examine(everyone)
    findings = [one.finding for one in cycle.examined.values()]
    divergent = np.any([finding.divergent for finding in findings], axis=0)
    return Refined(cycle.model, findings, cycle.relative_errors().max(axis=0), divergent, obstacle)


def _next_cycle(cycle: _Cycle, goal: Goal, samples: Array, sizes: dict[int, OutputSizes]) -> _Cycle:
    """Return the next finer mesh, with the leading samples examined. If there can be none, an `XromError` says why."""
    if time.monotonic() > goal.deadline:
        raise XromError("its share of the time budget was reached")
    model = cycle.model
    mesh = given_mesh(model.case)
    choices = (cycle.children(mesh, thrift) for thrift in (1, 2, 4))
    children = next((one for one in choices if len(one.parents) <= goal.max_cells), None)
    if children is None:
        raise XromError(f"a finer mesh would have more than {goal.max_cells:,} cells")

    with warnings.catch_warnings(action="ignore", category=XromWarning):  # The first mesh has given the same.
        finer = full_model(*discretize(model.spec, Subdivision(mesh, children).fine))
    finer.spec = model.spec
    needed = finer.solve_bytes + comparison_bytes(finer) if finer.is_iterative else MEMORY_GROWTH * finer.solve_bytes
    if needed > goal.memory:
        raise XromError(f"a finer mesh would not fit the memory budget of {goal.memory / 1e9:.3g} GB")
    for number in cycle.examined:
        finer.space_at(samples[number])  # It raises the error of a mesh that folds.
    following = _Cycle(finer, goal, samples, sizes)
    following.examine(cycle.leaders())
    if not following.examined:
        raise XromError("the full model did not converge on a finer mesh")
    return following


def _images(model: FullModel, mesh: Mesh) -> Array:
    """Return the pairs of a `mesh`'s nodes (2, pairs) that a case's periodic boundaries tie together."""
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for name, entry in model.spec.tables["boundary"].items():
        if isinstance(entry, Mapping) and "periodic" in entry:
            sides = mesh.boundaries[str(name)]
            pairs.append(periodic_images(mesh, sides, str(entry["periodic"]), model.case.axisymmetric))
    return np.hstack(pairs)
