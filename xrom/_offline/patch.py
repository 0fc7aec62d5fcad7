"""Building one patch, from cheap solutions of the global model. It needs no further full solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from .._backends.numpy import NumPyBackend
from .._full.anchors import mixing_viscosity
from .._full.estimate import Errors
from .._full.saddle import Factor
from .._full.scales import Scales, relative
from .._online.patches import DeviceForms, PatchEquations
from .._options import SolveOptions
from .._records.patches import PRESSURE_DIRECTIONS, VELOCITY_PROJECTIONS, ErrorModel, Forms, Patch, monomials
from .._solving.patchwork import last_step
from .._solving.reduced import Reduced
from .._types import Array
from . import forms
from .adjoints import adjoints, error_sites

_LEAST_MODES, _MOST_MODES = 8, 72
_ALLOWANCE = 0.25  # of the tolerance: how far a patch may be from the global model
_USELESS = 3.0  # times the tolerance
_REACH = 1.25  # times the distance to a patch's farthest member
_PROBES = 32
_LEAST_SHARE = 0.6  # of an estimate's usual size, below which chance may not bring it
_SINGLE_PRECISION_TOL = 1e-4


class Solved(NamedTuple):
    """Solutions of the global model, one in each row."""

    values: Array
    c: Array  # the coefficients of [lifts, Z]
    pressure: Array  # its coefficients
    outputs: Array

    def at(self, rows: Array | slice) -> "Solved":
        return Solved(*(part[rows] for part in self))

    def few(self) -> "Solved":
        return self.at(slice(None, None, len(self.values) // 8 + 1))


def _norms(rows: Array, gram: Array) -> Array:
    return np.sqrt(abs(np.vecdot(rows @ gram, rows)))


class PatchBuilder:
    def __init__(self, reduced: Reduced, scales: Scales, solver_tol: float) -> None:
        """`reduced` is on NumPy."""
        self._reduced, self._model, self._trained, self._scales = reduced, reduced.full, reduced.trained, scales
        self._request = reduced.request(SolveOptions(tol=solver_tol), estimate=False)
        self._tol, self._lifts, bases = reduced.tolerance, reduced.sampled.system.lifts, reduced.trained.bases
        pressures = scales.at_centers(bases.pressure)
        self._gram, self._pressure_gram = bases.velocity @ bases.velocity.T, pressures @ pressures.T

    def solve(self, values: Array) -> Solved:
        """Those that fail are left out."""
        flows = self._reduced.solve(values, self._request)
        return self._completed(values[flows.converged], flows.fields.coefficients[flows.converged])

    def _completed(self, values: Array, x: Array) -> Solved:
        engine, weights = self._reduced.sampled, self._model.case.weights(values)
        outputs = engine.outputs.values(weights, x) if self._trained.outputs else np.zeros((len(x), 0))
        pressure = engine.system.pressure(engine.system.samples(weights), x)
        return Solved(values, np.hstack([weights.boundary, x]), pressure, outputs)

    def _floors(self, members: Solved) -> Array:
        few = members.few()
        flows = zip(self._model.batch_data(few.values), few.c @ self._trained.bases.velocity, strict=True)
        return np.min([(data.least_speed, self._scales.least_pressure(data, u)) for data, u in flows], axis=0)

    def _deviations(self, exact: Solved, x: Array, floors: Array) -> Array:
        ours = self._completed(exact.values, x)
        speeds, pressures = _norms(exact.c, self._gram), _norms(exact.pressure, self._pressure_gram)
        errors = Errors(
            velocity=relative(_norms(ours.c - exact.c, self._gram), speeds.clip(floors[0])),
            pressure=relative(_norms(ours.pressure - exact.pressure, self._pressure_gram), pressures.clip(floors[1])),
            outputs=abs(ours.outputs - exact.outputs),
        )
        return np.nan_to_num(errors.worst(self._trained.output_scales), nan=1e9)

    def basis(self, members: Solved, own: Solved) -> Array | None:
        """The fewest POD modes of the `members` that bring the patch's `own` samples close to the global model."""
        lifts, floors, allowed = self._lifts, self._floors(members), _ALLOWANCE * self._tol
        sizes = _norms(members.c, self._gram)[:, None] + np.finfo(float).tiny
        modes = linalg.svd(members.c[:, lifts:] / sizes, full_matrices=False)[2][:_MOST_MODES]
        x, speeds = own.c[:, lifts:], _norms(own.c, self._gram).clip(floors[0])
        projected, count = x @ modes.T, min(_LEAST_MODES, len(modes))
        while count < len(modes):  # A solve is no better than the projection, which is far cheaper to try.
            if (
                _norms(x - projected[:, :count] @ modes[:count], self._gram[lifts:, lifts:]) <= allowed / 2 * speeds
            ).all():
                break
            count += 1
        equations, weights = forms.Restriction(self._trained, modes).equations(), self._model.case.weights(own.values)
        while True:
            solver, basis = PatchEquations(NumPyBackend(), forms.truncated(equations, count)), modes[:count]
            c = solver.solve(weights, projected[:, :count], last_step(self._tol), many=False).c
            deviations = self._deviations(own, c[:, lifts:] @ basis, floors)
            if deviations.max() <= allowed:
                return basis
            if count == len(modes):
                return (
                    basis if np.median(deviations) <= self._tol and deviations.max() <= _USELESS * self._tol else None
                )
            count = min(len(modes), count + max(2, count // 6))

    def patch(self, center: Solved, members: Solved, basis: Array, seed: int) -> Patch:
        model, trained, parameters = self._model, self._trained, self._model.case.parameters
        point, velocity = center.values[0], center.c[0] @ trained.bases.velocity
        factor = model.saddle.factor(model.data(point).viscosity, velocity, newton=True)
        restriction, (tests, pressure_tests) = (
            forms.Restriction(trained, basis),
            adjoints(model, factor, point, velocity, seed),
        )
        velocities, dtype = (
            restriction.embedding @ trained.bases.velocity,
            np.float32 if self._tol >= _SINGLE_PRECISION_TOL else float,
        )
        errors = forms.added(
            forms.full_residual(model, velocities, tests, pressure_tests, dtype),
            restriction.pressure((tests @ model.equations.gradient) @ trained.bases.pressure.T),
        )
        results = forms.stacked(
            *map(restriction.output, trained.outputs.values()),
            errors,
            restriction.pressure(self._main_directions(members.pressure)),
            restriction.square(self._gram),
        )
        projected = members.c @ restriction.embedding.T
        offsets = parameters.spread(members.values) - parameters.spread(point)
        probes, resistance = self._probes(point, velocity, factor, members.few())
        pressure_share, output_shares = self._usual_shares(errors, members, projected)
        return Patch(
            center=point,
            basis=np.ascontiguousarray(basis),
            guess=np.ascontiguousarray(linalg.lstsq(monomials(offsets), projected[:, self._lifts :], cond=1e-6)[0]),
            equations=self._stored(restriction.equations()),
            results=self._stored(results),
            errors=ErrorModel(
                probes=probes,
                resistance=resistance,
                reach=_REACH * float(norm(offsets, axis=1).max()),
                speed=float(norm(velocity)),
                floors=self._floors(members),
                pressure_share=_LEAST_SHARE * pressure_share,
                output_shares=_LEAST_SHARE * output_shares,
            ),
        )

    def _stored(self, exact: Forms) -> Forms:
        """In the order in which a file holds it, as that decides how products round."""
        exact = Forms(*map(np.ascontiguousarray, forms.parts(exact)))
        sizes = abs(exact.quadratic).max(axis=1)
        in_range = ((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e25))).all()
        if in_range and self._tol >= _SINGLE_PRECISION_TOL:
            return replace(exact, quadratic=exact.quadratic.astype(np.float32))
        return exact

    def _main_directions(self, pressures: Array) -> Array:
        """The products with these give nearly all of the pressure's norm, and never more."""
        sizes, axes = linalg.eigh(self._pressure_gram)
        root = axes * np.sqrt(sizes.clip(0))
        scaled = pressures @ root
        scaled /= norm(scaled, axis=1, keepdims=True) + np.finfo(float).tiny
        main = linalg.svd(scaled, full_matrices=False)[2][:PRESSURE_DIRECTIONS] @ root.T
        return np.pad(main, ((0, PRESSURE_DIRECTIONS - len(main)), (0, 0)))

    def _usual_shares(self, errors: Forms, members: Solved, c: Array) -> tuple[float, Array]:
        """The pressure's relative error over the velocity's, and each output's absolute error over the velocity's."""
        table = DeviceForms(NumPyBackend(), errors).values(self._model.case.weights(members.values), c, many=False)
        count = len(self._trained.outputs)
        in_outputs, in_velocity, in_pressure = np.split(abs(table), [count, count + VELOCITY_PROJECTIONS], axis=1)
        in_velocity, in_pressure = norm(in_velocity, axis=1), norm(in_pressure, axis=1)
        in_pressure *= _norms(members.c, self._gram) / _norms(members.pressure, self._pressure_gram)
        shares = np.column_stack([in_pressure, in_outputs]) / in_velocity[:, None]
        usual = np.median(np.nan_to_num(shares, posinf=0), axis=0)
        return min(float(usual[0]), 1.0), usual[1:]

    def _probes(self, point: Array, velocity: Array, factor: Factor, few: Solved) -> tuple[Array, Array]:
        model, bases, viscosity = self._model, self._trained.bases, self._model.case.viscosity
        cells = error_sites(model, factor, few.values, few.c @ bases.velocity, few.pressure @ bases.pressure, _PROBES)
        shapes = (viscosity.row(term).reshape(model.space.volume.shape) for term in range(len(viscosity.coefficients)))
        probes = np.array([shape[:, cells].mean(axis=0) for shape in shapes])
        at_center = model.case.weights(point[None]).viscosity[0] @ probes
        return np.ascontiguousarray(probes), np.array([at_center, mixing_viscosity(model, velocity)[cells]])
