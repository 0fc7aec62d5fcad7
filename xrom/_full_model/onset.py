"""Stepping off a fluid at rest that buoyancy makes unstable, as when it is heated from below.

That state solves the equations at every share of the buoyancy, so following it would never find the rolls. Newton's
matrix there is K0 + share (K1 - K0). It is first singular where the share is one over the largest eigenvalue of
-K0^-1 (K1 - K0), and the rolls grow out of that eigenvalue's mode.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._fem.transport_data import TransportData
from .._types import Array
from .factor import Factor
from .iteration import Iteration
from .spectrum import steadying_shift

_AT_REST = 0.03  # of the speed that would change the fields. A flow that is driven more than this is not at rest.
_HELD_BY_PRESSURE = 1e-3  # of the speed that buoyancy would drive if no pressure held it
_BEYOND = 0.3  # how far past the onset the rolls are first sought, as a share of it
_AMPLITUDES = (0.5, -0.5, 1.5, 0.15)  # times the field's range and the root of that share. Rolls have about 0.37.
_FOR_THE_ONSET = 1e-7  # the accuracy of an iterative solve
_MOST_FACTORS = 14
_SETTLED = 1e-4  # a relative step
_COLLAPSED = 0.03  # of the first amplitude. Rolls that shrink to this have fallen back to rest.
_MOST_SLIDES = 12
_RELAXING_STEPS = 8  # after which only the slide is left of a step
_TRIAL_SLIDE = 1e-2  # relative to the flow
_LONGEST_SLIDE = 0.05
_IMPERFECT = 1e3  # times the velocity's rounding. A flow this fast before the onset chooses the rolls' direction.


class _Onset(NamedTuple):
    """Where a state at rest becomes unstable."""

    share: float  # of the inertia and the buoyancy
    mode: Array  # as a state


def _leftmost(data: TransportData, name: str) -> Array:
    """Return a disturbance of one field at the least x. In a periodic layer it aligns the rolls with the mesh."""
    x = data.equations.case.mesh.nodes[:, 0]
    is_free = data.sample.transport.free_spaces[name].nodes
    is_leftmost = x <= x[is_free].min() + 1e-9 * np.ptp(x)
    disturbance = data.layout.joined({name: 1.0 * is_leftmost + 1e-7 * np.random.default_rng(0).random(len(x))})
    data.sample.transport.keep_free_parts(disturbance)
    return disturbance


def _first_onset(data: TransportData, rest: Array, factor: Factor, start: Array) -> _Onset | None:
    """Return the first onset of a state at `rest`, or None. `factor` is of Newton's matrix with no inertia."""
    layout = data.layout
    with_all = data.linearization(rest, 1.0)
    with_none = data.linearization(rest, 0.0)
    names = data.equations.case.coupling.in_force
    units = np.repeat([data.units(rest)[name] for name in names], data.equations.space.n_nodes)

    def response(fields: Array) -> Array:
        change = layout.joined(dict(zip(names, np.split(units * fields, len(names)), strict=True)))
        return -factor.solve(data.residual_slope(with_all, change) - data.residual_slope(with_none, change))

    def fields_of(state: Array) -> Array:
        return np.concatenate([layout.part(state, name) for name in names]) / units

    operator = LinearOperator((len(units), len(units)), lambda fields: fields_of(response(fields)), dtype=float)
    try:
        (value,), vectors = eigs(operator, k=1, which="LR", v0=fields_of(start), tol=1e-6, maxiter=20)
    except ArpackError:  # So it is where no eigenvalue stands out to the right, as in a stable stratification.
        return None
    if not value.real > 1 or abs(value.imag) > 1e-6 * value.real:
        return None
    return _Onset(1 / value.real, response(vectors[:, 0].real))


def first_rolls(iteration: Iteration, rest: Array, tangent: Array, factor: Factor) -> tuple[float, Array] | None:
    """Return a share of the inertia and the rolls there, or None if this is no state at rest that becomes unstable.

    `rest` is the flow with no inertia, `tangent` its derivative by the share, and `factor` Newton's matrix there.
    """
    data = iteration.data
    if not (isinstance(data, TransportData) and data.buoyancy):
        return None
    layout = data.layout
    is_held = norm(layout.velocity(tangent)) < _HELD_BY_PRESSURE * data.buoyant_speed
    if not (is_held and layout.speeds(rest) < _AT_REST * data.stride_speed(rest)):
        return None
    if iteration.saddle.is_iterative:  # What its solves have left would pass for a slight flow.
        factor = factor.roughly(_FOR_THE_ONSET)
        for _ in range(2):
            rest = iteration.step(rest, factor, inertia=0.0)
        slope = data.inertia_slope(rest, 0.0)
        with_none = data.linearization(rest, 0.0)
        tangent = tangent - factor.solve(slope + data.residual_slope(with_none, tangent))
    imperfection = layout.velocity(rest + tangent)
    names = data.equations.case.coupling.in_force
    start = sum(data.units(rest)[name] * _leftmost(data, name) for name in names)
    assert isinstance(start, np.ndarray)
    onset = _first_onset(data, rest, factor, start)
    if onset is None:
        return None

    # The same rolls are chosen at every sample: those that any slight flow leads to, or else those warm at the left.
    is_imperfect = norm(imperfection) > _IMPERFECT * data.rounding
    lead = imperfection @ layout.velocity(onset.mode) if is_imperfect else start @ onset.mode
    ranges = np.array([np.ptp(layout.part(rest, name)) for name in names])
    peaks = np.array([abs(layout.part(onset.mode, name)).max() for name in names])
    mode = np.copysign(1, lead) * onset.mode / np.max(peaks[ranges > 0] / ranges[ranges > 0])

    inertia = min(1.0, (1 + _BEYOND) * onset.share)
    base = rest + inertia * tangent
    for amplitude in np.multiply(_AMPLITUDES, np.sqrt(inertia / onset.share - 1)):
        guess = base + amplitude * mode
        iteration.shift = steadying_shift(data, guess)
        rolls = iteration.plain_newton(guess, inertia, _SETTLED, _MOST_FACTORS)
        least_speed = _COLLAPSED * norm(layout.velocity(guess - base))
        if rolls is not None and norm(layout.velocity(rolls - base)) > least_speed:
            return inertia, rolls
    iteration.shift = 0.0
    return None


def _relaxed(iteration: Iteration, state: Array) -> tuple[Array, Array]:
    """Return rolls after some steps on the shifted matrix, and the last step, by which they still slide."""
    factor = iteration.newton_factor(state)
    for _ in range(_RELAXING_STEPS):
        step = factor.solve(iteration.data.residual(state))
        state = state - step
        iteration.steps += 1
    return state, step


def slid_to_rest(iteration: Iteration, rolls: Array) -> Array | None:
    """Return periodic `rolls` at a place where the mesh holds them, or None. The secant method finds that place."""
    data = iteration.data
    comparable = data.comparable(rolls)
    for _ in range(_MOST_SLIDES):
        rolls, drift = _relaxed(iteration, rolls)
        size = data.step_size(drift, rolls)
        if iteration.convergence.excess(rolls, data.residual(rolls), size) <= 1:
            return rolls
        _, later_drift = _relaxed(iteration, rolls - _TRIAL_SLIDE / size * drift)
        left = comparable(later_drift) @ comparable(drift) / norm(comparable(drift)) ** 2
        rolls = rolls - np.clip(_TRIAL_SLIDE / (1 - left), -_LONGEST_SLIDE, _LONGEST_SLIDE) / size * drift
    return None
