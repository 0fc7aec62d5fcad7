"""Checks that a case makes physical sense on its whole parameter box."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._case.case import Case, Terms
from .._case.conditions import Condition
from .._errors import XromError, at_key, brief
from .._expressions.affine import uniform_text
from .._expressions.formulas import SHEAR_RATE, Formula, data_values, formula_values, uses
from .._expressions.parameters import Parameters
from .._mesh.cells import AXES, describe_cell, describe_point
from .._mesh.mesh import side_nodes
from .._runtime.threads import slices
from .._types import Array
from .admissible_scalars import scalar_fault
from .space import Space


def probe_points(parameters: Parameters) -> Array:
    """Return fixed samples from all over the box: its centre, its axes, some vertices and random points."""
    m = len(parameters.names)
    rng = np.random.default_rng(0)
    axes = np.full((m, 33, m), 0.5)
    axes[np.arange(m), :, np.arange(m)] = np.linspace(0, 1, 33)
    unit = [np.full((1, m), 0.5), np.zeros((1, m)), np.ones((1, m)), axes.reshape(33 * m, m)]
    unit += [rng.integers(2, size=(256, m)), rng.random((256, m))]
    return parameters.from_unit(np.vstack(unit))


def _matrix(terms: Terms) -> sparse.csr_array:
    return sparse.csr_array((terms.values, terms.indices, terms.starts), (len(terms.coefficients), terms.size))


def check_coefficients(case: Case) -> None:
    """Refuse a case in which any affine term's weight is not finite somewhere in the box."""
    points = probe_points(case.parameters)
    for name, weights in case.weights(points)._asdict().items():
        if not np.isfinite(weights).all():
            row, term = np.argwhere(~np.isfinite(weights))[0]
            raise XromError(
                f"[{name}]: The factor {brief(getattr(case, name).coefficients[term])} is not finite at "
                f"{case.parameters.describe(points[row])}. Narrow the parameters' ranges."
            )


def _not_positive(case: Case, space: Space, point: Array, place: int, value: float) -> XromError:
    """Return the error for a viscosity that has this `value` at one quadrature point, its `place`."""
    cell = place % space.n_cells
    value = value * float(case.densities(point[None])[0])
    regions = "".join(f" in {name!r}" for name, cells in case.mesh.regions.items() if cell in cells)
    when = f" when {case.parameters.describe(point)}" if len(point) else ""
    where = describe_cell(case.mesh.nodes, case.mesh.cells, cell)
    return XromError(
        f"The viscosity must be positive, but is {value:.3g}{regions} at {where}{when}. "
        "Change the parameters or their ranges."
    )


def _by_formula(case: Case, space: Space) -> Array:
    """Return whether a formula gives the viscosity at each quadrature point: (points, cells)."""
    found = np.zeros(space.volume.shape, dtype=bool)
    for formula in case.formulas.viscosity:
        found[:, formula.where] = True
    return found


def _best_viscosity(case: Case, space: Space, formula: Formula, values: Array) -> Array:
    """Return a formula's greatest viscosity over the shear rates, at its quadrature points: (B, points).

    A law need only be positive at the shear rates that it is meant for.
    """
    places = space.points[:, :, formula.where].reshape(space.dimension, 1, -1)
    if not uses(formula.texts[0], case.parameters, *AXES):
        return np.broadcast_to(_greatest(case, formula, values, places[..., :1]), (len(values), places.shape[-1]))
    return _greatest(case, formula, values, places)


def _greatest(case: Case, formula: Formula, values: Array, places: Array) -> Array:
    rates = [1e-6, 1.0, 1e6] if uses(formula.texts[0], case.parameters, SHEAR_RATE) else [1.0]
    found = np.array(
        [
            formula_values(formula.texts, case.parameters, values, places, shear_rate=rate, **case.at_the_levels)[:, 0]
            for rate in np.reshape(rates, (-1, 1, 1))
        ]
    )
    return np.fmax.reduce(np.where(np.isfinite(found), found, np.nan))


def _bad_coefficient(case: Case, space: Space, points: Array) -> str | None:
    """Return what is wrong, if any coefficient but the viscosity is negative or not finite at the samples `points`."""
    parameters = case.parameters
    for name, formulas in case.formulas.coefficients.items():
        for formula, chunk in itertools.product(formulas, slices(len(points), 2**21 // space.volume.size)):
            places = space.points[:, :, formula.where].reshape(space.dimension, 1, -1)
            if not uses(formula.texts[0], parameters, *AXES):
                places = places[..., :1]
            values = formula_values(formula.texts, parameters, points[chunk], places)[:, 0]
            for row, place in np.argwhere(~((values >= 0) & (values < np.inf)))[:1]:
                when = f" when {parameters.describe(points[chunk][row])}" if parameters.names else ""
                where = describe_point(places[:, 0, place])
                return f"The {name} must be finite and not negative, but is {values[row, place]:.3g} at {where}{when}."
    return None


def bad_resistance(parameters: Parameters, texts: Sequence[str], points: Array) -> str | None:
    """Return what is wrong, if any of the resistances `texts` is negative or not finite at the samples `points`."""
    values = parameters.evaluate(texts, points)
    for row, column in np.argwhere(~((values >= 0) & (values < np.inf)))[:1]:
        when = f" when {parameters.describe(points[row])}" if parameters.names else ""
        state = "negative" if values[row, column] < 0 else "not finite"
        return f"A resistance must be zero or positive, but is {state}{when}."
    return None


def check_formulas(case: Case, space: Space, points: Array) -> None:
    """Refuse formulas that are not finite at the samples `points`, and a viscosity that is not positive there."""
    parameters = case.parameters
    formulas = case.formulas
    mesh = space.mesh
    for chunk, formula in itertools.product(slices(len(points), 2**21 // space.volume.size), formulas.viscosity):
        found = _best_viscosity(case, space, formula, points[chunk])
        if not found.min() > 0:
            row, place = np.unravel_index(found.argmin(), found.shape)
            with at_key("[viscosity]"):
                cell = formula.where[place % len(formula.where)]
                raise _not_positive(case, space, points[chunk][row], int(cell), found.min())
    if fault := _bad_coefficient(case, space, points) or scalar_fault(case, space, points):
        raise XromError(f"{fault} Change the parameters or their ranges.")
    groups = [
        *(("force", one, space.centers[one.where]) for one in formulas.force),
        *(("boundary", one, mesh.nodes[side_nodes(mesh, one.where)[:, -1]]) for one in formulas.pressure),
        *(("boundary", one, mesh.nodes[formulas.sources[one.where]]) for one in formulas.velocity),
    ]
    for section, formula, places in groups:
        some = places[:: len(places) // 2048 + 1]
        finite = np.isfinite(formula_values(formula.texts, parameters, points, some.T[:, None], **case.at_the_levels))
        for row, component, place in np.argwhere(~finite)[:1]:
            when = f" when {parameters.describe(points[row])}" if parameters.names else ""
            raise XromError(
                f"[{section}]: {brief(formula.texts[component])} is not finite at {describe_point(some[place])}{when}."
            )


def check_viscosity(case: Case, space: Space) -> None:
    """Refuse an affine viscosity that is not positive on the whole box.

    It is bounded from below term by term. Where that bound fails, a real violation is searched for.
    """
    parameters = case.parameters
    shapes = _matrix(case.viscosity)
    points = probe_points(parameters)
    weights = case.weights(points).viscosity
    bound = weights.min(axis=0) @ shapes.maximum(0) + weights.max(axis=0) @ shapes.minimum(0)
    bound[_by_formula(case, space).ravel()] = np.inf
    doubtful = np.argsort(bound, kind="stable")[: np.count_nonzero(bound <= 0)]
    for place in np.concatenate([doubtful[:8], doubtful[8 :: len(doubtful) // 24 + 1]]):
        shape = shapes[:, [place]].toarray()[:, 0]
        worst = points[np.argmin(weights @ shape)].copy()
        for _, i in np.ndindex(2, len(worst)):  # Two sweeps of coordinate descent: exact if each term is monotone.
            line = np.tile(worst, (65, 1))
            line[1:, i] = np.linspace(parameters.bounds[i, 0], parameters.bounds[i, 1], 64)
            worst = line[np.argmin(parameters.evaluate(case.viscosity.coefficients, line) @ shape)]
        value = float(case.weights(worst[None]).viscosity[0] @ shape)
        if not value > 0:
            raise _not_positive(case, space, worst, int(place), value)


def coefficient_faults(case: Case, space: Space, values: Array) -> dict[int, str]:
    """Return the samples outside the box that have a coefficient of the wrong sign, each with the reason."""
    found = {row: _coefficient_fault(case, space, values[[row]]) for row in case.parameters.faults(values)}
    return {row: fault for row, fault in found.items() if fault}


def _coefficient_fault(case: Case, space: Space, sample: Array) -> str | None:
    """Return what is wrong with the density or any coefficient of one `sample` (1, m), if anything is."""
    if not case.densities(sample)[0] > 0:
        return f"The density must be positive, but is not when {case.parameters.describe(sample[0])}."
    viscosity = case.viscosity.combine(case.weights(sample).viscosity[0]).reshape(space.volume.shape)
    for formula in case.formulas.viscosity:
        viscosity[:, formula.where] = _best_viscosity(case, space, formula, sample).reshape(len(viscosity), -1)
    if not viscosity.min() > 0:
        return str(_not_positive(case, space, sample[0], int(viscosity.argmin()), viscosity.min()))
    resistances = [formula.texts[0] for formula in case.formulas.resistance]
    of_the_flow = _bad_coefficient(case, space, sample) or bad_resistance(case.parameters, resistances, sample)
    capacities = case.parameters.evaluate([scalar.capacity for scalar in case.scalars.values()], sample)
    if not (capacities > 0).all():
        return f"The specific heat must be positive, but is not when {case.parameters.describe(sample[0])}."
    return of_the_flow or scalar_fault(case, space, sample)


def check_positive_everywhere(parameters: Parameters, text: str, what: str) -> None:
    """Refuse an expression of the parameters, such as the density, that is not positive somewhere in the box."""
    points = probe_points(parameters)
    values = parameters.evaluate([text], points)[:, 0]
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        when = f" when {parameters.describe(points[bad.argmax()])}" if parameters.names else ""
        raise XromError(f"The {what} must be positive, but is {values[bad.argmax()]:.3g}{when}.")


def check_balance(space: Space, parameters: Parameters, conditions: list[Condition], points: Array) -> None:
    """Refuse a closed domain into which more flows than flows out. It integrates the data, not their interpolant."""
    fluxes = {}
    allowed = np.zeros(len(points))
    for name, kind, value, sides, _ in conditions:
        if kind == "flow_rate":
            fluxes[name] = -parameters.evaluate([uniform_text(value, parameters, "A flow rate")], points)[:, 0]
            allowed += 1e-3 * abs(fluxes[name])
        if kind != "velocity":
            continue
        trace = space.trace(sides)
        velocities = data_values(value, trace.points.reshape(-1, space.dimension), parameters, points, space.dimension)
        normals = trace.normals.reshape(-1, space.dimension).T
        normal_flow = (velocities * normals).sum(axis=1)
        fluxes[name] = normal_flow.sum(axis=1)
        magnitude = np.linalg.norm(velocities, axis=1) @ np.linalg.norm(normals, axis=0)
        allowed += 1e-3 * abs(normal_flow).sum(axis=1) + 1e-5 * magnitude + 1e-12 * magnitude.max()
    net = sum(fluxes.values(), np.zeros(len(points)))
    unbalanced = abs(net) > allowed
    if unbalanced.any():
        row = unbalanced.argmax()
        parts = ", ".join(f"{name}: {-flux[row]:.4g}" for name, flux in fluxes.items())
        when = f" when {parameters.describe(points[row])}" if parameters.names else ""
        raise XromError(
            f"The domain is closed, but has a net inflow of {-net[row]:.4g} ({parts}){when}. "
            'Balance the velocities, or make one boundary "outflow".'
        )
