"""All of a model's patches in one launch, by the kernels in patches.cu."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.cuda_kernels import Kernels, anderson_size
from ..._backends.generic import Backend
from ..._case.case import Weights
from ..._records.patches import Forms, Patch
from ..._records.trained import Trained
from ..._types import Array
from ..affine import fast, patches
from ..affine.system import DEPTH, rhs_terms
from ..batch import Outcome

_WIDE_BLOCKS = 1024  # enough to fill a large GPU


class _Layout(NamedTuple):
    """Where one patch's arrays lie. It mirrors `Patch` in patches.cu, which explains the fields."""

    terms: int
    lifts: int
    forces: int
    monomials: int
    k: int
    modes: int
    result_rows: int
    guess: int
    basis: int
    results: int
    equations: int
    matrices: int
    nodal: int = 0
    projection: int = 0


def _table(forms: Forms) -> Array:
    return np.vstack([patches.linear_terms(forms), forms.quadratic.T])


def _arrays(trained: Trained, patch: Patch) -> dict[str, Array]:
    """Return one patch's arrays as the kernels read them, by their names in `_Layout`."""
    arrays = {"guess": patch.guess, "basis": patch.basis, "results": _table(patch.results)}
    if not patch.wide:
        return arrays | {"equations": _table(patch.equations), "matrices": patches.newton_terms(patch.equations).mT}
    operators, hyper = patches.restricted(trained.operators, trained.hyper, patch.basis)
    return arrays | {
        "equations": rhs_terms(operators.velocity),
        "matrices": operators.velocity.viscous,
        "nodal": hyper.mesh.basis.T,
        "projection": hyper.projection[:, hyper.mesh.points].T,
    }


class FusedPatches:
    """The arrays of all a model's patches on a CUDA device, end to end."""

    def __init__(self, kernels: Kernels, backend: Backend, trained: Trained, tol: float) -> None:
        self._kernels = kernels
        self._backend = backend
        self._tol = tol
        self._wide = trained.patches[0].wide
        terms, k, lifts = trained.operators.velocity.lifting.shape
        pieces = list[Array]()
        layouts = list[_Layout]()
        end = 0
        for patch in trained.patches:
            starts = {}
            for name, array in _arrays(trained, patch).items():
                starts[name] = end
                end = end + array.size
                pieces.append(array.astype(backend.precision).ravel())
            layout = _Layout(
                terms=terms,
                lifts=lifts,
                forces=len(trained.operators.velocity.load),
                monomials=len(patch.guess),
                k=k,
                modes=len(patch.basis),
                result_rows=len(patch.results.linear),
                **starts,
            )
            layouts.append(layout)
        self._numbers = backend.upload(np.concatenate(pieces))
        self._layouts = backend.indices(np.array(layouts))
        self._largest = max(layouts, key=lambda layout: layout.modes)
        self._walls = {
            column: (backend.upload(form.wall_viscosity), backend.upload(form.wall_rates))
            for column, form in enumerate(trained.outputs.values())
            if len(form.wall_rates)
        }
        if self._wide:
            mesh = trained.hyper.mesh
            self._mesh = backend.indices(mesh.unknowns.T), backend.upload(mesh.tensor.transpose(1, 2, 0))
            self._mesh_sizes = (len(mesh.basis), *mesh.tensor.shape)

    def solve(self, weights: Weights, monomials: Array, numbers: Array, *, results: bool) -> tuple[Outcome, Array]:
        """Solve each sample in the patch of its number, waiting for the device only once.

        Return the global model's unknowns, and the values (B, rows) of the patches' `results` if those are wanted.
        """
        backend = self._backend
        kernels = self._kernels
        largest = self._largest
        count = len(numbers)
        order = np.argsort(numbers, kind="stable")
        rows = largest.result_rows if results else 0
        jobs = backend.indices(np.column_stack([order, numbers[order]]))
        inputs = backend.upload(np.hstack([*weights, monomials]))
        x = kernels.empty(count, largest.k)
        table = kernels.empty(count, 2 + rows)  # whether it converged, its steps, and then the results
        shared = (self._numbers, self._layouts, jobs, inputs, x, table, rows)
        if self._wide:
            self._solve_wide(shared, count)
        else:
            rounded_modes = 8 * math.ceil(largest.modes / 8)  # Models of about one size share a compiled kernel.
            template = (rounded_modes, largest.lifts)
            ending = (patches.LAST_STEP * self._tol**0.5, patches.MOST_STEPS)
            kernels.launch("narrow_patches", count, *shared, *ending, template=template)
        if results:
            for column, (viscosity, rates) in self._walls.items():
                arrays = (self._layouts, inputs, x, viscosity, rates, table)
                kernels.launch("wall_shear", count, *arrays, rows, column, *rates.shape[1:])
        found = np.asarray(backend.download(table), dtype=float)
        iterations = found[:, 1].astype(np.int64)
        return Outcome(x, found[:, 0] > 0, iterations, np.zeros_like(iterations)), found[:, 2:]

    def _solve_wide(self, shared: tuple, count: int) -> None:
        """Launch the kernel of wide patches, with as many blocks as there is room for. Each has a workspace."""
        modes = self._largest.modes
        sampled, entries, _, _ = self._mesh_sizes
        room = self._largest.lifts + 4 * modes + sampled + entries + modes**2 + anderson_size(modes, DEPTH)
        blocks = self._backend.chunks(min(count, _WIDE_BLOCKS), room)[0].stop
        ending = (patches.LAST_RESIDUAL * self._tol, fast.LONG.steps)
        workspace = self._kernels.empty(blocks, room)
        sizes = (room, count, *self._mesh_sizes, DEPTH)
        self._kernels.launch("wide_patches", blocks, *shared, *ending, *self._mesh, workspace, *sizes)
