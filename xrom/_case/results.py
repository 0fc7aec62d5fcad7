"""From what the solvers find to what users are told.

The equations are divided by the density, and leave the ambient pressure out. So the solvers' *raw* outputs are those
of a fluid of unit density at its gauge pressure, with zero for an expression. Raw outputs are quadratic in the flow,
but for the mean wall shear. A raw statistic is in the user's own units, less any level that the parameters alone
decide.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._expressions.expression import dependency_order, evaluate, names_in
from .._expressions.formulas import nodal_formula_values
from .._types import AnyArray, Array
from .case import Case
from .outputs import REACTION_KINDS, STATISTICS, VELOCITY_KINDS, Output
from .rims import unit_force, unit_moment


def expression_order(outputs: Mapping[str, Output]) -> tuple[str, ...]:
    """The expressions, each after those that it uses."""
    return _ordered(tuple((name, output.text) for name, output in outputs.items() if output.kind == "expression"))


@functools.lru_cache(maxsize=16)
def _ordered(texts: tuple[tuple[str, str], ...]) -> tuple[str, ...]:
    return tuple(dependency_order({name: names_in(text) for name, text in texts}, "outputs"))


def _rim_places(case: Case, values: Array) -> Array:
    """Where the ambient pressure's rim nodes are on each sample's shape: (B, dimension, rim nodes)."""
    ambient = case.ambient
    unmoved = case.mesh.nodes[ambient.rim_nodes].T
    terms = case.parameters.evaluate(case.shape.terms.coefficients, values)
    formulas = nodal_formula_values(case.shape.formulas, case.parameters, values, case.mesh.nodes, ambient.formula_rows)
    return unmoved + np.tensordot(np.hstack([terms, formulas]), ambient.rim_motion, 1)


def ambient_outputs(case: Case, values: Array) -> Array:
    """What the ambient pressure adds to the raw outputs at the parameters `values` (B, m): (B, outputs)."""
    unit = np.zeros_like(values, shape=(len(values), len(case.outputs)), order="C")
    if not case.ambient.terms:
        return unit
    rim_places = _rim_places(case, values)
    for column, output in enumerate(case.outputs.values()):
        if output.kind == "pressure":
            unit[:, column] = 1
        elif output.kind in REACTION_KINDS:
            nodes, signs = case.rims[output.boundaries]
            places = rim_places[:, :, np.searchsorted(case.ambient.rim_nodes, nodes)]
            if output.kind == "force":
                unit[:, column] = unit_force(places, signs, output.component, axisymmetric=case.axisymmetric)
            else:
                centers = output.point + output.shifts(case.parameters, values)
                arms = places - centers[..., None, None]
                unit[:, column] = unit_moment(arms, signs, output.component)
    return case.ambient_pressures(values)[:, None] * unit


def reported(case: Case, values: Array, raw: Array) -> Array:
    """Return the outputs (B, outputs) that users see, from the `raw` ones at the parameters `values` (B, m).

    Both may be complex.
    """
    if case.reports_raw:
        return raw
    with_levels = raw + ambient_outputs(case, values)
    if case.has_output_levels:
        with_levels = with_levels + case.parameters.evaluate(case.output_levels, values)
    return _from_raw(case, values, with_levels)


def magnitudes(case: Case, values: Array, raw: Array) -> Array:
    """Return how large each output is, leaving any level out: (B, outputs). It is 0 if there is no value.

    An expression or a statistic may take a level off itself, so it counts as the smaller of the two.
    """
    sizes = abs(_from_raw(case, values, raw))
    if case.ambient.terms or case.has_output_levels:
        may_cancel = [output.kind in ("expression", *STATISTICS) for output in case.outputs.values()]
        sizes = np.where(may_cancel, np.fmin(sizes, abs(reported(case, values, raw))), sizes)
    return np.where(np.isfinite(sizes), sizes, 0)


def _are_expressions(case: Case) -> list[bool]:
    return [output.kind == "expression" for output in case.outputs.values()]


def _factors(case: Case, values: Array) -> Array:
    """Return what each raw output is multiplied by, such as the density: (B, outputs)."""
    distinct = list(dict.fromkeys(case.output_factors))
    return case.parameters.evaluate(distinct, values)[:, [distinct.index(text) for text in case.output_factors]]


def _from_raw(case: Case, values: Array, raw: Array) -> Array:
    """Return the raw outputs times their factors, and the expressions of those: (B, outputs)."""
    result = raw * _factors(case, values)
    if not case.has_expressions:
        return result
    columns = dict(zip(case.outputs, result.T, strict=True))
    names = case.parameters.constants | dict(zip(case.parameters.names, values.T, strict=True)) | columns
    failure = np.where(np.isfinite(raw).all(axis=1), 0, np.nan)  # It spoils even an expression that uses no output.
    for name in expression_order(case.outputs):
        columns[name][...] = evaluate(case.outputs[name].text, names) + failure
    return result


def output_gaps(first: Array, second: Array) -> Array:
    """Return the distance between two arrays of outputs.

    Where an expression has no value in either, they agree. The status says so, and more training cannot help.
    """
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(first) | np.isfinite(second), abs(first - second), 0)


def reported_change(case: Case, values: Array, raw: Array, change: Array) -> Array:
    """Return how far each output moves (B, outputs) when the `raw` ones move by `change`."""
    measured = abs(change * _factors(case, values) if case.has_output_factors else change)
    if not case.has_expressions:
        return measured
    both = reported(case, np.concatenate([values, values]), np.concatenate([raw + change, raw]))
    gaps = output_gaps(both[: len(raw)], both[len(raw) :])
    return np.where(_are_expressions(case), gaps, measured)  # A difference would round off at the ambient pressure.


def rescaled_errors(case: Case, errors: Array, softness: Array, speed_ratio: Array) -> Array:
    """Return raw `errors` that were found with another flow's adjoints, scaled to suit these flows.

    `softness` (B,) is that flow's viscosity over theirs, and `speed_ratio` (B,) is their speed over its. A stress's
    error is set by the residual itself. A velocity's is the residual over the viscosity, and the energy's grows with
    the speed too.
    """
    kinds = [output.kind for output in case.outputs.values()]
    of_velocity = [kind in VELOCITY_KINDS for kind in kinds]
    of_energy = [kind == "integral" for kind in kinds]
    rescaled = errors * np.where(of_velocity, softness[:, None], 1)
    return rescaled * np.where(of_energy, speed_ratio[:, None], 1) if any(of_energy) else rescaled


def reported_spread(case: Case, values: Array, raw: Array, sizes: Array) -> Array:
    """Return how far each output may move (B, outputs) if each `raw` one may move by its size, either way."""
    if not case.has_expressions:
        return reported_change(case, values, raw, sizes)
    # Only those that an expression uses need to be moved, each by itself. The first try moves none.
    used = set[str]().union(*(names_in(output.text) for output in case.outputs.values() if output.text))
    moves = np.eye(raw.shape[1])[[name in used and not output.text for name, output in case.outputs.items()]]
    tries = raw + sizes * np.vstack([np.zeros(raw.shape[1]), moves])[:, None]
    found = reported(case, np.tile(values, (len(tries), 1)), tries.reshape(-1, raw.shape[1])).reshape(tries.shape)
    gaps = output_gaps(found[1:], found[0])
    of_expressions = np.where(gaps >= 0, gaps, 0).sum(axis=0)
    return np.where(_are_expressions(case), of_expressions, abs(sizes * _factors(case, values)))


def reported_gradients(case: Case, values: Array, raw: Array, gradients: Array) -> Array:
    """From the raw outputs' (B, outputs, m), exactly, by a complex step."""
    if case.reports_raw:
        return gradients
    result = np.empty_like(gradients)
    for parameter, step in enumerate(1e-30 * np.ptp(case.parameters.bounds, axis=1)):
        shifted = values + 1j * step * np.eye(values.shape[1])[parameter]
        result[..., parameter] = reported(case, shifted, raw + 1j * step * gradients[..., parameter]).imag / step
    return result


def reported_gradients_by_raw(case: Case, point: Array, raw: Array) -> Array:
    """Return the derivatives (outputs, raw outputs) of one sample's outputs by its `raw` ones, by a complex step."""
    steps = 1e-30 * (abs(raw) + 1e-100)
    values = np.tile(point, (len(raw), 1)).astype(complex)
    return np.nan_to_num(reported(case, values, raw + 1j * np.diag(steps)).imag.T / steps)


def shear_directions(xp: Any, rates: AnyArray) -> AnyArray:
    """Unit vectors along `rates` (B, tangents, points). With them held, the mean shear is linear in the flow."""
    sizes = xp.sqrt(xp.sum(rates * rates, axis=1, keepdims=True))
    return rates / (sizes + xp.finfo(rates.dtype).smallest_normal)


def mean_shear(xp: Any, viscosity: AnyArray, rates: AnyArray, about: AnyArray) -> AnyArray:
    """`viscosity` (B, points) includes the mean's weights. The magnitudes are linearised `about` other rates."""
    return xp.vecdot(viscosity, xp.sum(rates * shear_directions(xp, about), axis=1))
