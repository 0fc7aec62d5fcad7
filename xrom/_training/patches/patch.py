"""Building one patch, from cheap solutions of the global model. It needs no further full solve."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from ..._backends.numpy import NumPyBackend
from ..._case.results import reported_change
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.borrowing import mixing_viscosity
from ..._full_model.factor import Factor
from ..._numerics.pod import pod
from ..._numerics.rounding import SINGLE_PRECISION_TOL, fits_single_precision, rounded
from ..._online.affine.patches import DeviceForms, DeviceWeights
from ..._records import forms
from ..._records.patches import ErrorModel, Forms, Patch, monomials
from ..._types import Array
from ..adjoints import adjoints, error_probe_cells, projection_counts, viscosity_zones
from ..galerkin import full_residual
from .bases import Choice
from .members import Members, Solved, norms

_REACH = 1.25  # times the distance to a patch's farthest member
_LEAST_SHARE = 0.6  # of an estimate's usual size, below which chance may not bring it
_PRESSURE_DIRECTIONS = 6
_PRESSURE_MARGIN = 1.1  # Its estimate errs on the low side, and the velocity's on the high.
_MOST_PARAMETERS_FOR_PRODUCTS = 6  # With more, the guess leaves out the products of different parameters.


class PatchBuilder:
    """The builder of one model's patches."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._model = members.model
        self._trained = members.trained
        self._tol = members.tol
        self._dtype = np.float32 if self._tol >= SINGLE_PRECISION_TOL else float  # in which the convection is summed

    def patch(self, center: Solved, members: Solved, choice: Choice, seed: int, *, wide: bool) -> Patch:
        """Return the patch around one solution, its `center`, on the basis of a `choice`."""
        source = self._members
        model = self._model
        point = center.values[0]
        state = source.states(center)[0]
        zones = viscosity_zones(model, members.values[:64]) if wide else np.zeros(model.space.n_cells, dtype=int)
        counts = projection_counts(zones.max() + 1)
        found = adjoints(model, point, state, counts, seed, zones)

        restriction = forms.Restriction(self._trained, choice.basis, self._dtype if wide else float)
        errors = self._tested_residual(restriction, found.tests)
        results = forms.stacked(
            *map(restriction.output, self._trained.outputs.values()),
            errors,
            restriction.pressure(self._main_directions(members.pressure)),
            restriction.square(source.gram),
        )

        offsets = model.case.parameters.spread(members.values) - model.case.parameters.spread(point)
        terms = monomials(offsets, mixed=len(point) <= _MOST_PARAMETERS_FOR_PRODUCTS)
        own_coefficients = members.c[:, source.lifts :] @ choice.basis.T
        guess = linalg.lstsq(terms, own_coefficients, cond=1e-6)[0]

        probes, resistance = self._probes(point, state, found.factor, members.few(), zones)
        zone_resistance = resistance.sum(axis=0).mean(axis=1)
        pressure_shares, output_shares = self._usual_shares(errors, counts, choice, zone_resistance)
        return Patch(
            center=point,
            basis=np.ascontiguousarray(choice.basis),
            guess=np.ascontiguousarray(guess),
            equations=self._stored(restriction.equations(0 if wide else None)),
            results=self._stored(results),
            errors=ErrorModel(
                probes=probes,
                resistance=resistance,
                reach=_REACH * float(norm(offsets, axis=1).max()),
                speed=float(norm(model.case.layout.velocity(state))),
                floors=source.floors(members),
                pressure_shares=pressure_shares,
                output_shares=_LEAST_SHARE * output_shares,
                velocity_projections=counts[VELOCITY],
                pressure_projections=counts[PRESSURE],
                pressure_directions=_PRESSURE_DIRECTIONS,
                pressure_margin=_PRESSURE_MARGIN,
            ),
        )

    def _tested_residual(self, restriction: forms.Restriction, tests: Array) -> Forms:
        """Return the residual on the mesh against each of some `tests`, as forms in a patch's coefficients."""
        model = self._model
        bases = self._trained.bases
        momentum_tests = model.case.layout.velocity(tests)
        continuity_tests = model.case.layout.pressure(tests)
        velocities = restriction.embedding @ bases.velocity
        without_pressure = full_residual(model, velocities, momentum_tests, continuity_tests, self._dtype)
        of_pressure = restriction.pressure((momentum_tests @ model.equations.gradient) @ bases.pressure.T)
        return forms.added(without_pressure, of_pressure)

    def _stored(self, exact: Forms) -> Forms:
        """Return forms in the precision and the order in which a file holds them, as that decides how they round."""
        exact = Forms(*map(np.ascontiguousarray, forms.parts(exact)))
        if self._tol >= SINGLE_PRECISION_TOL and fits_single_precision(exact.quadratic):
            viscous = rounded(exact.viscous, self._tol)
            return replace(exact, viscous=viscous, quadratic=exact.quadratic.astype(np.float32))
        return exact

    def _main_directions(self, pressures: Array) -> Array:
        """Return the directions whose products with a pressure give nearly all of its norm, and never more."""
        sizes, axes = linalg.eigh(self._members.pressure_gram)
        root = axes * np.sqrt(sizes.clip(0))
        scaled = pressures @ root
        scaled /= norm(scaled, axis=1, keepdims=True) + np.finfo(float).tiny
        main = pod(scaled).modes[:_PRESSURE_DIRECTIONS] @ root.T
        return np.pad(main, ((0, _PRESSURE_DIRECTIONS - len(main)), (0, 0)))

    def _usual_shares(
        self, errors: Forms, counts: dict[str, int], choice: Choice, resistance: Array
    ) -> tuple[Array, Array]:
        """Return the pressure's usual error over the velocity's in each zone, and each output's over the velocity's."""
        source = self._members
        case = self._model.case
        tests = choice.tests
        host = NumPyBackend()
        weights = DeviceWeights.of(host, case.weights(tests.values))
        table = host.download(DeviceForms(host, errors).values(weights, choice.c))
        raw_errors, of_velocity, of_pressure = np.split(table, [len(case.outputs), -counts[PRESSURE]], axis=1)
        by_zone = norm(of_velocity.reshape(len(table), len(resistance), -1), axis=2)
        in_velocity = norm(by_zone, axis=1)
        found = source.completed(tests.values, choice.c[:, source.lifts :] @ choice.basis)
        in_outputs = reported_change(case, tests.values, found.raw_outputs, -raw_errors)

        # A pressure that is worse than the velocity lacks a mode of its own, which the projections do see.
        pressure_sizes = norms(tests.pressure, source.pressure_gram)
        as_poor_as_the_velocity = in_velocity / norms(tests.c, source.gram) * pressure_sizes
        projected = _LEAST_SHARE * np.minimum(norm(of_pressure, axis=1), as_poor_as_the_velocity)
        from_the_global_model = norms(found.pressure - tests.pressure, source.pressure_gram)
        in_pressure = np.maximum(projected, from_the_global_model)

        def usual(shares: Array) -> Array:
            return np.median(np.nan_to_num(shares, posinf=0), axis=0)

        stress_errors = norm(by_zone * resistance, axis=1)
        return usual(in_pressure / stress_errors) * resistance, usual(in_outputs / in_velocity[:, None])

    def _probes(self, point: Array, state: Array, factor: Factor, few: Solved, zones: Array) -> tuple[Array, Array]:
        model = self._model
        viscosity = self._model.case.viscosity
        cells = error_probe_cells(model, factor, few.values, self._members.states(few), zones)
        shapes = (viscosity.row(term).reshape(model.space.volume.shape) for term in range(len(viscosity.coefficients)))
        probes = np.array([shape[:, cells].mean(axis=0) for shape in shapes])
        at_center = np.tensordot(model.case.weights(point[None]).viscosity[0], probes, 1)
        return np.ascontiguousarray(probes), np.array([at_center, mixing_viscosity(model, state)[cells]])
