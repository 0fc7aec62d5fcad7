"""Restricting the global model, and the full residual, to a patch's few coefficients."""

import numpy as np

from .._full.model import FullModel
from .._records.arrays import ReducedOutput, Rows
from .._records.patches import Forms, pairs
from .._records.trained import Trained
from .._types import Array
from .galerkin import convection_tensor, tested_viscous


def parts(forms: Forms) -> tuple[Array, ...]:
    return forms.viscous, forms.linear, forms.load, forms.quadratic


def stacked(*groups: Forms) -> Forms:
    return Forms(*(np.concatenate(group) for group in zip(*map(parts, groups), strict=True)))


def added(a: Forms, b: Forms) -> Forms:
    return Forms(*(x + y for x, y in zip(parts(a), parts(b), strict=True)))


def combined(weights: Array, forms: Forms) -> Forms:
    """The sums of `forms` with each row of `weights`."""
    return Forms(*(np.tensordot(weights, part, 1) for part in parts(forms)))


def truncated(equations: Forms, modes: int) -> Forms:
    """The equations of the first `modes` alone."""
    size = modes + equations.linear.shape[1] - len(equations.linear)
    viscous, linear, load, quadratic = (part[:modes] for part in parts(equations))
    return Forms(viscous[:, :, :size], linear[:, :size], load, quadratic[:, : size * (size + 1) // 2])


def packed(squares: Array) -> Array:
    """Bilinear forms (..., n, n), as the factors of the pairs."""
    first, second = pairs(squares.shape[-1])
    return np.where(first == second, 0.5, 1) * (squares[..., first, second] + squares[..., second, first])


class Restriction:
    """The global model's terms as forms in a patch's c. Convection is taken on the sample mesh, as that model does."""

    def __init__(self, trained: Trained, basis: Array) -> None:
        self._trained, self._basis = trained, basis
        self._terms, self._k, lifts = trained.operators.velocity.lifting.shape
        self.embedding = np.block([[np.eye(lifts), np.zeros((lifts, self._k))], [np.zeros((len(basis), lifts)), basis]])
        mesh = trained.hyper.mesh
        local = (mesh.basis[:, : lifts + self._k] @ self.embedding.T)[mesh.unknowns]
        self._entries = packed(local.mT @ (mesh.tensor @ local[:, : mesh.tensor.shape[2]]))

    def _residual(self, tests: Array, rows: Rows, projection: Array) -> Forms:
        viscous = np.concatenate([tests @ rows.lifting, tests @ rows.viscous @ self._basis.T], axis=2)
        return Forms(
            viscous=np.ascontiguousarray(viscous.swapaxes(0, 1)),
            linear=np.zeros((len(tests), len(self.embedding))),
            load=-tests @ rows.load.T,
            quadratic=(tests @ projection)[:, self._trained.hyper.mesh.points] @ self._entries,
        )

    def equations(self) -> Forms:
        trained = self._trained
        return self._residual(self._basis, trained.operators.velocity, trained.hyper.projection[: self._k])

    def pressure(self, directions: Array) -> Forms:
        """The products of the pressure's coefficients with each of `directions`."""
        trained = self._trained
        return self._residual(-directions, trained.operators.pressure, trained.hyper.projection[self._k :])

    def square(self, gram: Array) -> Forms:
        """The one form of a matrix over the global coefficients."""
        size, forces = len(self.embedding), len(self._trained.operators.velocity.load)
        quadratic = packed(self.embedding @ gram @ self.embedding.T)[None]
        return Forms(np.zeros((1, self._terms, size)), np.zeros((1, size)), np.zeros((1, forces)), quadratic)

    def output(self, output: ReducedOutput) -> Forms:
        width = self.embedding.shape[1]
        forms = self.square(output.quadratic if len(output.quadratic) else np.zeros((width, width)))
        forms.linear[0], forms.load[0] = self.embedding @ output.linear, output.load
        if len(output.viscous):
            forms.viscous[0] = output.viscous @ self.embedding.T
        return added(forms, self.pressure(output.pressure[None])) if len(output.pressure) else forms


def full_residual(
    model: FullModel, velocities: Array, tests: Array, pressure_tests: Array, dtype: type = float
) -> Forms:
    """The exact residual, but for its pressure term, of the sums of `velocities`, against each pair of tests."""
    equations = model.equations
    return Forms(
        viscous=np.ascontiguousarray(tested_viscous(model, velocities, tests).transpose(2, 0, 1)),
        linear=pressure_tests @ np.array([equations.continuity(velocity) for velocity in velocities]).T,
        load=-tests @ model.case.force.dense().T,
        quadratic=packed(convection_tensor(model.space, velocities, tests, dtype).swapaxes(0, 1)),
    )
