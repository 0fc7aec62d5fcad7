"""Answers from the patches, with estimates that need no mesh."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..._backends.cuda_kernels import Kernels
from ..._backends.generic import Backend
from ..._case.anchors import Anchors, groups_of
from ..._case.case import Weights
from ..._case.results import reported
from ..._full_model.errors import Errors
from ..._numerics.tensors import row_norms
from ..._online.affine.outputs import WallShear
from ..._online.affine.patches import DeviceForms, DeviceWeights, PatchSolver, SampledSolver, TensorSolver
from ..._online.batch import Outcome, join
from ..._online.fused.patches import FusedPatches
from ..._records.patches import OUTPUTS, Patch
from ..._records.trained import Trained
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..reduced import Answers
from .patch_errors import patch_errors

_WORTH_SHARING = 256  # samples, from which a second thread pays
_CHUNK = 512

Result = TypeVar("Result", Answers, Outcome)


class Located(NamedTuple):
    """Some samples, each with the patch that is to answer it."""

    values: Array  # (B, m)
    numbers: Array  # (B,): of the patches
    offsets: Array  # (B, m): from their centres, in the unit box
    weights: Weights

    def at(self, rows: Array) -> "Located":
        """Return some of the samples."""
        return Located(self.values[rows], self.numbers[rows], self.offsets[rows], self.weights.at(rows))


class DevicePatch:
    """One patch on a backend. Its arrays are uploaded when it is first used."""

    def __init__(self, backend: Backend, trained: Trained, patch: Patch, tol: float) -> None:
        self._backend = backend
        self._trained = trained
        self._patch = patch
        self._tol = tol
        self._result_rows = patch.errors.result_rows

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
    def walls(self) -> dict[int, WallShear]:
        """The outputs that are wall shears, by their columns. Unlike the others, they are not quadratic forms."""
        walls = {}
        basis = self._patch.basis
        for column, form in enumerate(self._trained.outputs.values()):
            if len(form.wall_rates):
                of_lifts, of_modes = np.split(form.wall_rates, [len(form.wall_rates) - basis.shape[1]])
                rates = np.concatenate([of_lifts, np.tensordot(basis, of_modes, 1)])
                walls[column] = WallShear(self._backend, form.wall_viscosity, rates)
        return walls

    def _solve(self, samples: Located) -> Outcome:
        return self._solver.solve(samples.weights, self._patch.monomials(samples.offsets) @ self._patch.guess)

    def guess(self, samples: Located) -> Outcome:
        """Solve some samples, and return the global model's unknowns, unchecked."""
        outcome = self._solve(samples)
        return outcome._replace(x=outcome.x @ self._basis)

    def answer(self, samples: Located) -> Answers:
        """Solve some samples, and return their outputs and errors too."""
        backend = self._backend
        outcome = self._solve(samples)
        weights = DeviceWeights.of(backend, samples.weights)
        c = backend.xp.concat([weights.boundary, outcome.x], axis=1)
        table = np.array(backend.download(self._results.values(weights, c)), dtype=float)
        for column, shear in self.walls.items():
            table[:, column] = backend.download(shear.values(weights.viscosity, c))
        outputs, errors = self.read(samples, table, outcome.converged)
        return Answers(outcome.x @ self._basis, outcome.iterations, outputs, *errors)

    def read(self, samples: Located, table: Array, converged: Array) -> tuple[Array, Errors]:
        """Return some samples' outputs and errors, from a `table` of the values of the patch's results."""
        case = self._trained.case
        model = self._patch.errors
        results = self._result_rows.parts(table)
        errors = patch_errors(case, model, results, samples.values, samples.weights.viscosity)
        trusted = converged & (row_norms(samples.offsets) <= model.reach)
        return reported(case, samples.values, results[OUTPUTS]), errors.infinite_unless(trusted)


class PatchSet:
    """All of a model's patches, on a backend. Their centres are the anchors that share the samples out."""

    def __init__(self, backend: Backend, trained: Trained, tol: float) -> None:
        self._backend = backend
        self._case = trained.case
        self._patches = [DevicePatch(backend, trained, patch, tol) for patch in trained.patches]
        self._anchors = Anchors(trained.case.parameters, np.array([patch.center for patch in trained.patches]))
        self._first = trained.patches[0]  # All are of one kind.

    def __len__(self) -> int:
        return len(self._patches)

    def _locate(self, values: Array, rank: int) -> Located:
        numbers, offsets = self._anchors.locate(values, rank)
        return Located(values, numbers, offsets, self._case.weights(values))

    def answer(self, values: Array, rank: int = 0) -> Answers:
        """Return the answers of each sample's nearest patch, or with a `rank` of 1 of its second nearest."""
        return self._share_out(DevicePatch.answer, self._locate(values, rank))

    def guess(self, values: Array) -> Outcome:
        """Return the nearest patches' solutions, unchecked."""
        return self._share_out(DevicePatch.guess, self._locate(values, rank=0))

    def _share_out(self, work: Callable[[DevicePatch, Located], Result], samples: Located) -> Result:
        """Return the results of some `work`, which each patch does on its own samples."""
        backend = self._backend
        count = len(samples.values)

        def run(rows: Array) -> Result:
            with backend.small_work():
                return work(self._patches[samples.numbers[rows[0]]], samples.at(rows))

        with backend.scope():
            if count == 1:
                return work(self._patches[samples.numbers[0]], samples)
            tasks = [group[chunk] for group in groups_of(samples.numbers) for chunk in slices(len(group), _CHUNK)]
            on_threads = self._first.wide or count >= _WORTH_SHARING
            parts = backend.map(run, tasks) if on_threads else [run(rows) for rows in tasks]
            return join(backend, parts, tasks)


class FusedPatchSet(PatchSet):
    """A model's patches on a CUDA device. The host only takes the norms of each sample's projections."""

    def __init__(self, kernels: Kernels, backend: Backend, trained: Trained, tol: float) -> None:
        super().__init__(backend, trained, tol)
        with backend.scope():
            self._fused = FusedPatches(kernels, backend, trained, tol)

    def _solve(self, samples: Located, *, results: bool) -> tuple[Outcome, Array]:
        monomials = self._first.monomials(samples.offsets)
        with self._backend.scope():
            return self._fused.solve(samples.weights, monomials, samples.numbers, results=results)

    def answer(self, values: Array, rank: int = 0) -> Answers:
        samples = self._locate(values, rank)
        outcome, table = self._solve(samples, results=True)
        errors = Errors.unknown(self._case, len(values))
        outputs = np.empty_like(errors.outputs)
        with self._backend.scope():
            for rows in groups_of(samples.numbers):
                patch = self._patches[samples.numbers[rows[0]]]
                outputs[rows], own_errors = patch.read(samples.at(rows), table[rows], outcome.converged[rows])
                errors.put(rows, own_errors)
        return Answers(outcome.x, outcome.iterations, outputs, *errors)

    def guess(self, values: Array) -> Outcome:
        outcome, _ = self._solve(self._locate(values, rank=0), results=False)
        return outcome
