"""Arithmetic on forms, and the global model's terms as forms in a patch's few coefficients."""

import numpy as np
from scipy import linalg

from .._runtime.threads import slices
from .._types import Array
from .arrays import ReducedOutput, Rows, SampleMesh
from .patches import Forms, pairs
from .trained import Trained


def parts(forms: Forms) -> tuple[Array, ...]:
    """Return the four arrays of some `forms`."""
    return forms.viscous, forms.linear, forms.load, forms.quadratic


def stacked(*groups: Forms) -> Forms:
    """Return the rows of several groups of forms, one after another."""
    by_part = zip(*map(parts, groups), strict=True)
    return Forms(*map(np.concatenate, by_part))


def added(a: Forms, b: Forms) -> Forms:
    """Return the sums of two groups of forms, row by row."""
    return Forms(a.viscous + b.viscous, a.linear + b.linear, a.load + b.load, a.quadratic + b.quadratic)


def truncated(equations: Forms, modes: int) -> Forms:
    """Return a patch's equations for its first `modes` alone."""
    all_modes, lifts_and_modes = equations.linear.shape
    size = lifts_and_modes - all_modes + modes
    return Forms(
        viscous=equations.viscous[:modes, :, :size],
        linear=equations.linear[:modes, :size],
        load=equations.load[:modes],
        quadratic=equations.quadratic[:modes, : size * (size + 1) // 2],
    )


def packed(squares: Array) -> Array:
    """Return bilinear forms (..., n, n) as the factors of the `pairs`."""
    first, second = pairs(squares.shape[-1])
    return np.where(first == second, 0.5, 1) * (squares[..., first, second] + squares[..., second, first])


def _point_forms(mesh: SampleMesh, basis: Array) -> Array:
    """Return the convection at the sample mesh's points, as forms in the coefficients of a `basis` (unknowns, n)."""
    _, width, nodes = mesh.tensor.shape
    size = basis.shape[1]
    count = int(mesh.points.max(initial=-1)) + 1
    # Each point's entries lie side by side, filled up with entries that are zero, so that one product sums them.
    order = np.argsort(mesh.points, kind="stable")
    points = mesh.points[order]
    places = np.arange(len(order)) - np.searchsorted(points, points)
    tensors = np.zeros((count, places.max(initial=0) + 1, width, nodes), basis.dtype)
    unknowns = np.zeros(tensors.shape[:3], dtype=np.int64)
    tensors[points, places] = mesh.tensor[order]
    unknowns[points, places] = mesh.unknowns[order]

    first, second = pairs(size)
    result = np.empty((count, len(first)), basis.dtype)
    for some in slices(count, 2**18 // size**2):
        local = basis[unknowns[some]]
        carried = local[:, :, :nodes].reshape(len(local), -1, size)
        winds = (tensors[some].mT @ local).reshape(carried.shape)
        doubled = np.concatenate([winds, carried], axis=1).mT @ np.concatenate([carried, winds], axis=1)
        # This is `packed`, without its temporaries. The mode only turns the check of the indices off.
        doubled.reshape(len(local), -1).take(first * size + second, axis=1, out=result[some], mode="clip")
    result[:, first == second] /= 2
    return result


class Restriction:
    """The global model's terms as forms in a patch's c. Convection is taken on the sample mesh, as that model does."""

    def __init__(self, trained: Trained, basis: Array, dtype: type = float) -> None:
        """Prepare the forms on a patch's `basis`. Their convection is summed in `dtype`."""
        self._trained = trained
        self._basis = basis
        self._terms, self._k, lifts = trained.operators.velocity.lifting.shape
        self.embedding = linalg.block_diag(np.eye(lifts), basis)  # It takes a patch's c to the global model's.
        mesh = trained.hyper.mesh
        self._at_points = _point_forms(mesh, (mesh.basis[:, : lifts + self._k] @ self.embedding.T).astype(dtype))

    def _residual(self, tests: Array, rows: Rows, projection: Array) -> Forms:
        """Return some mixes, the `tests`, of the global model's `rows`, whose convection has this `projection`."""
        viscous = np.concatenate([tests @ rows.lifting, tests @ rows.viscous @ self._basis.T], axis=2)
        return Forms(
            viscous=np.ascontiguousarray(viscous.swapaxes(0, 1)),
            linear=np.zeros((len(tests), len(self.embedding))),
            load=-tests @ rows.load.T,
            quadratic=((tests @ projection).astype(self._at_points.dtype) @ self._at_points).astype(float),
        )

    def equations(self, rows: int | None = None) -> Forms:
        """Return the patch's reduced equations: all of them, or the first `rows`."""
        trained = self._trained
        return self._residual(self._basis[:rows], trained.operators.velocity, trained.hyper.projection[: self._k])

    def pressure(self, directions: Array) -> Forms:
        """Return the forms that give the products of the pressure's coefficients with each of the `directions`."""
        trained = self._trained
        return self._residual(-directions, trained.operators.pressure, trained.hyper.projection[self._k :])

    def square(self, gram: Array) -> Forms:
        """Return the one quadratic form of a matrix `gram` over the global coefficients."""
        size = len(self.embedding)
        forces = len(self._trained.operators.velocity.load)
        quadratic = packed(self.embedding @ gram @ self.embedding.T)[None]
        return Forms(np.zeros((1, self._terms, size)), np.zeros((1, size)), np.zeros((1, forces)), quadratic)

    def output(self, output: ReducedOutput) -> Forms:
        """Return one raw output as a form. A wall shear is left out, as it is not quadratic."""
        width = self.embedding.shape[1]
        forms = self.square(output.quadratic if len(output.quadratic) else np.zeros((width, width)))
        forms.linear[0] = self.embedding @ output.linear
        forms.load[0] = output.load
        if len(output.viscous):
            forms.viscous[0] = output.viscous @ self.embedding.T
        return added(forms, self.pressure(output.pressure[None])) if len(output.pressure) else forms
