"""Answers from the patches, with estimates that need no mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._backends.cuda_kernels import Kernels
from ..._backends.generic import Backend
from ..._case.case import Weights
from ..._case.results import reported, reported_change, rescaled_errors
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._online.affine.outputs import uploaded, wall_shear
from ..._online.affine.patches import DeviceForms, PatchSolver, SampledSolver, TensorSolver
from ..._online.fused.patches import FusedPatches
from ..._records.arrays import ReducedOutput
from ..._records.patches import PRESSURE_PROJECTIONS, Patch, monomials, velocity_projections
from ..._records.trained import Trained
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..reduced import Answers

_WORTH_SHARING = 256  # samples, from which a second thread pays
_CHUNK = 256
_TINY = np.finfo(float).tiny
_PRESSURE_MARGIN = 1.1  # Its estimate errs on the low side, and the velocity's on the high.

Work = Callable[["DevicePatch", Array, Array, Weights], tuple[DeviceArray, ...]]
"""Its first result is on the device, and the others are on the host."""


class DevicePatch:
    """One patch on a backend. Its arrays are uploaded when it is first used."""

    def __init__(self, backend: Backend, trained: Trained, patch: Patch, tol: float) -> None:
        self._backend = backend
        self._trained = trained
        self._patch = patch
        self._tol = tol
        self._center = trained.case.parameters.spread(patch.center)
        outputs = len(trained.outputs)
        zones = patch.errors.probes.shape[1]
        rows = [outputs, outputs, zones * velocity_projections(zones), PRESSURE_PROJECTIONS]
        self._ends = np.cumsum(rows).tolist()

    @cached_property
    def _solver(self) -> PatchSolver:
        patch = self._patch
        trained = self._trained
        if patch.wide:
            return SampledSolver(self._backend, trained.operators, trained.hyper, patch.basis, self._tol)
        return TensorSolver(self._backend, patch.equations, self._tol)

    @cached_property
    def _basis(self) -> DeviceArray:
        return self._backend.upload(self._patch.basis)

    @cached_property
    def _results(self) -> DeviceForms:
        return DeviceForms(self._backend, self._patch.results)

    @cached_property
    def _walls(self) -> dict[int, ReducedOutput]:
        """The outputs that are wall shears, by their columns. Unlike the others, they are not quadratic forms."""
        walls = {}
        basis = self._patch.basis
        for column, form in enumerate(self._trained.outputs.values()):
            if len(form.wall_rates):
                lifts, modes = np.split(form.wall_rates, [len(form.wall_rates) - basis.shape[1]])
                rates = np.concatenate([lifts, np.tensordot(basis, modes, 1)])
                walls[column] = uploaded(self._backend, replace(form, wall_rates=rates))
        return walls

    def guess(self, values: Array, spread: Array, weights: Weights) -> tuple[DeviceArray, Array]:
        """Return some samples' global coefficients, unchecked, and the steps that they took."""
        c, _, iterations = self._solver.solve(weights, monomials(spread - self._center) @ self._patch.guess)
        return c[:, weights.boundary.shape[1] :] @ self._basis, iterations

    def answer(self, values: Array, spread: Array, weights: Weights) -> tuple[DeviceArray, ...]:
        """Solve some samples, and return the parts of their `Answers`, with those of the errors last."""
        backend = self._backend
        offsets = spread - self._center
        c, converged, iterations = self._solver.solve(weights, monomials(offsets) @ self._patch.guess)
        on_device = Weights(*map(backend.upload, weights))
        table = np.array(backend.download(self._results.values(on_device, c)), dtype=float)
        for column, form in self._walls.items():
            table[:, column] = backend.download(wall_shear(backend.xp, form, on_device.viscosity, c, c))
        x = c[:, weights.boundary.shape[1] :] @ self._basis
        return x, iterations, *self.read(table, converged, values, offsets, weights.viscosity)

    def read(
        self, table: Array, converged: Array, values: Array, offsets: Array, viscosity: Array
    ) -> tuple[Array, ...]:
        """Return the outputs and the parts of their errors, from a `table` of the values of the patch's results."""
        errors = self._errors(table, values, viscosity)
        errors.fields[~converged | (_norms(offsets) > self._patch.errors.reach)] = np.inf
        return reported(self._trained.case, values, table[:, : self._ends[0]]), *errors

    def _errors(self, table: Array, values: Array, viscosity: Array) -> Errors:
        model = self._patch.errors
        outputs, output_errors, velocity_errors, pressure_errors = self._ends
        terms, zones, probes = model.probes.shape
        local = (viscosity @ model.probes.reshape(terms, -1)).reshape(-1, zones, probes)
        by_zone = _norms(model.resistance.sum(axis=0) / (local + model.resistance[1])) / np.sqrt(probes)
        in_zones = _norms(table[:, output_errors:velocity_errors].reshape(len(table), zones, -1))
        in_velocity = _norms(by_zone * in_zones)
        softness = in_velocity / (_norms(in_zones) + _TINY)
        in_pressure = _PRESSURE_MARGIN * _norms(table[:, velocity_errors:pressure_errors])
        # The adjoints miss some of the pressure that balances the viscous stress of the velocity's error.
        in_pressure = np.hypot(in_pressure, _norms(in_zones * model.pressure_shares))
        speed = np.sqrt(abs(table[:, -1]))
        pressure = _norms(table[:, pressure_errors:-1])
        case = self._trained.case
        speed_ratio = speed / (model.speed + _TINY)
        raw_errors = rescaled_errors(case, table[:, outputs:output_errors], softness, speed_ratio)
        in_outputs = reported_change(case, values, table[:, :outputs], -raw_errors)
        fields = {
            VELOCITY: in_velocity / np.maximum(speed, case.layout.column(model.floors, VELOCITY) + _TINY),
            PRESSURE: in_pressure / np.maximum(pressure, case.layout.column(model.floors, PRESSURE) + _TINY),
        }
        return Errors(
            fields=case.layout.table(fields), outputs=np.hypot(in_outputs, in_velocity[:, None] * model.output_shares)
        )


def _norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))


def _grouped(numbers: Array) -> tuple[list[Array], Array]:
    """Return the rows that have each number, and the order that puts them back."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1), np.argsort(order)


class PatchSet:
    def __init__(self, backend: Backend, trained: Trained, tol: float) -> None:
        self._backend = backend
        self._case = trained.case
        self._patches = [DevicePatch(backend, trained, patch, tol) for patch in trained.patches]
        self._centers = self._case.parameters.spread(np.array([patch.center for patch in trained.patches]))
        self._wide = trained.patches[0].wide

    def __len__(self) -> int:
        return len(self._patches)

    def answer(self, values: Array, choice: int = 0) -> Answers:
        """Return the answers of each sample's nearest patch, or with a `choice` of 1 of its second nearest."""
        x, iterations, outputs, *errors = self._share_out(DevicePatch.answer, values, choice)
        return Answers(x, iterations, outputs, Errors(*errors))

    def guess(self, values: Array) -> tuple[DeviceArray, Array]:
        """Return the nearest patches' coefficients, unchecked, and the steps that they took."""
        x, iterations = self._share_out(DevicePatch.guess, values, choice=0)
        return x, iterations

    def _chosen(self, spread: Array, choice: int) -> Array:
        remoteness = np.vecdot(self._centers, self._centers) - 2 * spread @ self._centers.T
        return remoteness.argmin(axis=1) if choice == 0 else np.argsort(remoteness, axis=1)[:, choice]

    def _share_out(self, work: Work, values: Array, choice: int) -> tuple[DeviceArray, ...]:
        backend = self._backend
        spread = self._case.parameters.spread(values)
        weights = self._case.weights(values)
        numbers = self._chosen(spread, choice)

        def run(rows: Array) -> tuple[DeviceArray, ...]:
            with backend.small_work():
                return work(self._patches[numbers[rows[0]]], values[rows], spread[rows], weights.at(rows))

        with backend.scope():
            if len(values) == 1:
                return work(self._patches[numbers[0]], values, spread, weights)
            groups, back = _grouped(numbers)
            tasks = [group[chunk] for group in groups for chunk in slices(len(group), _CHUNK)]
            shared = self._wide or len(values) >= _WORTH_SHARING
            x, *on_host = zip(*(backend.map(run, tasks) if shared else map(run, tasks)), strict=True)
            x = backend.xp.take(backend.xp.concat(x), backend.indices(back), axis=0)
            return x, *(np.concatenate(column)[back] for column in on_host)


class FusedPatchSet(PatchSet):
    """A model's patches on a CUDA device. The host only takes the norms of each sample's projections."""

    def __init__(self, kernels: Kernels, backend: Backend, trained: Trained, tol: float) -> None:
        super().__init__(backend, trained, tol)
        with backend.scope():
            self._fused = FusedPatches(kernels, backend, trained, tol)

    def answer(self, values: Array, choice: int = 0) -> Answers:
        spread = self._case.parameters.spread(values)
        weights = self._case.weights(values)
        numbers = self._chosen(spread, choice)
        offsets = spread - self._centers[numbers]
        groups, back = _grouped(numbers)
        with self._backend.scope():
            solved = self._fused.solve(weights, monomials(offsets), numbers, results=True)
            columns = (solved.results, solved.converged, values, offsets, weights.viscosity)
            parts = [self._patches[numbers[rows[0]]].read(*(column[rows] for column in columns)) for rows in groups]
        outputs, *errors = (np.concatenate(column)[back] for column in zip(*parts, strict=True))
        return Answers(solved.x, solved.iterations, outputs, Errors(*errors))

    def guess(self, values: Array) -> tuple[DeviceArray, Array]:
        spread = self._case.parameters.spread(values)
        weights = self._case.weights(values)
        numbers = self._chosen(spread, 0)
        with self._backend.scope():
            solved = self._fused.solve(weights, monomials(spread - self._centers[numbers]), numbers, results=False)
        return solved.x, solved.iterations
