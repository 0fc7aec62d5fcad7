"""Answers from the patches, with estimates that need no mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._case.case import VELOCITY_KINDS, Case, Weights
from .._full.estimate import Errors
from .._online.patches import DeviceForms, PatchEquations
from .._records.patches import PRESSURE_PROJECTIONS, VELOCITY_PROJECTIONS, Patch, monomials
from .._threads import slices
from .._types import Array, DeviceArray

MANY = 2048  # samples, from which loading the compiled kernels pays
_WORTH_SHARING = 256  # samples, from which threads do
_CHUNK = 256
_TINY = np.finfo(float).tiny
_PRESSURE_MARGIN = 1.1  # Its estimate errs on the low side, and the velocity's on the high.


class Answers(NamedTuple):
    """One sample in each row."""

    x: DeviceArray  # the global model's coefficients
    iterations: Array
    outputs: Array
    errors: Errors  # infinite where Newton's method failed, or the patch is too far away


def last_step(tol: float) -> float:
    """Newton's error is about the square of its last step."""
    return 0.15 * tol**0.5


class DevicePatch:
    """Its arrays are uploaded when it is first used."""

    def __init__(self, backend: Backend, case: Case, patch: Patch, tol: float) -> None:
        self._backend, self._case, self._patch, self._tol = backend, case, patch, tol
        self._center = case.parameters.spread(patch.center)
        kinds = [output.kind for output in case.outputs.values()]
        # A stress's error is set by the residual itself. A velocity's is the residual over the viscosity.
        self._of_velocity = np.isin(kinds, VELOCITY_KINDS)
        self._quadratic = np.isin(kinds, ("integral",))
        self._ends = np.cumsum([len(kinds), len(kinds), VELOCITY_PROJECTIONS, PRESSURE_PROJECTIONS]).tolist()

    @cached_property
    def _parts(self) -> tuple[PatchEquations, DeviceForms, DeviceArray]:
        backend, patch = self._backend, self._patch
        return (
            PatchEquations(backend, patch.equations),
            DeviceForms(backend, patch.results),
            backend.upload(patch.basis),
        )

    def answer(self, spread: Array, weights: Weights, many: bool) -> Answers:
        backend, (equations, results, basis) = self._backend, self._parts
        on_device = Weights(*map(backend.upload, weights))
        offsets = spread - self._center
        guess = backend.upload(monomials(offsets) @ self._patch.guess)
        c, converged, iterations = equations.solve(on_device, guess, last_step(self._tol), many)
        table = np.asarray(backend.download(results.values(on_device, c, many)), dtype=float)
        errors = self._errors(table, weights.viscosity)
        errors.velocity[~converged | (_norms(offsets) > self._patch.errors.reach)] = np.inf
        return Answers(c[:, weights.boundary.shape[1] :] @ basis, iterations, table[:, : self._ends[0]], errors)

    def _errors(self, table: Array, viscosity: Array) -> Errors:
        model, (outputs, output_errors, velocity_errors, pressure_errors) = self._patch.errors, self._ends
        ratios = model.resistance.sum(axis=0) / (viscosity @ model.probes + model.resistance[1])
        softness = _norms(ratios) / np.sqrt(ratios.shape[1])
        in_velocity = softness * _norms(table[:, output_errors:velocity_errors])
        in_pressure = _PRESSURE_MARGIN * _norms(table[:, velocity_errors:pressure_errors])
        speed, pressure = np.sqrt(abs(table[:, -1])), _norms(table[:, pressure_errors:-1])
        in_outputs = abs(table[:, outputs:output_errors])
        in_outputs *= softness[:, None] ** self._of_velocity
        in_outputs *= (speed[:, None] / (model.speed + _TINY)) ** self._quadratic
        relative_in_velocity = in_velocity / np.maximum(speed, model.floors[0] + _TINY)
        relative_in_pressure = in_pressure / np.maximum(pressure, model.floors[1] + _TINY)
        return Errors(
            velocity=relative_in_velocity,
            pressure=np.hypot(relative_in_pressure, relative_in_velocity * model.pressure_share),
            outputs=np.hypot(in_outputs, in_velocity[:, None] * model.output_shares),
        )


def _norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))


class Patchwork:
    def __init__(self, backend: Backend, case: Case, patches: tuple[Patch, ...], tol: float) -> None:
        self._backend, self._case = backend, case
        self._patches = [DevicePatch(backend, case, patch, tol) for patch in patches]
        self._centers = case.parameters.spread(np.array([patch.center for patch in patches]))

    def __len__(self) -> int:
        return len(self._patches)

    def answer(self, values: Array, choice: int = 0, *, compiled: bool = True) -> Answers:
        """From each sample's nearest patch, or with a `choice` of 1 from its second nearest."""
        backend, many = self._backend, compiled and len(values) >= MANY
        spread, weights = self._case.parameters.spread(values), self._case.weights(values)
        remoteness = np.vecdot(self._centers, self._centers) - 2 * spread @ self._centers.T
        numbers = remoteness.argmin(axis=1) if choice == 0 else np.argsort(remoteness, axis=1)[:, choice]

        def run(rows: Array) -> Answers:
            with backend.small_work():
                return self._patches[numbers[rows[0]]].answer(spread[rows], weights.at(rows), many)

        with backend.scope():
            if len(values) == 1:
                return self._patches[numbers[0]].answer(spread, weights, many)
            order = np.argsort(numbers, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
            tasks = [group[chunk] for group in groups for chunk in slices(len(group), _CHUNK)]
            parts = backend.map(run, tasks) if len(values) >= _WORTH_SHARING else [run(rows) for rows in tasks]
            back = np.argsort(order)
            x, iterations, outputs, errors = zip(*parts, strict=True)
            return Answers(
                x=backend.xp.take(backend.xp.concat(x), backend.indices(back), axis=0),
                iterations=np.concatenate(iterations)[back],
                outputs=np.concatenate(outputs)[back],
                errors=Errors(*(np.concatenate(column)[back] for column in zip(*errors, strict=True))),
            )
