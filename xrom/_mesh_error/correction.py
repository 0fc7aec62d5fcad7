"""From a coarse flow to the flow on the finer mesh. Only the first digit or two of their difference is wanted."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import VELOCITY
from .._errors import XromError
from .._fem.data import Data
from .._fem.transport_data import TransportData
from .._full_model.direct_saddle import DirectSaddle
from .._full_model.nonlinear import FullTask, with_passive_scalars
from .._full_model.passive import PassiveSolver
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import SingularError
from .._types import Array
from .finer import Transfer

MEMORY_GROWTH = 4  # about how many times the memory of a full solve that this may take
_SETTLED = 0.03  # of the whole correction: the size of the last step
_SCALARS_SETTLED = 1e-7  # a relative step
_IN_A_CYCLE = 0.03  # the accuracy of an iterative solve on the coarse mesh
_ROUNDING = 1e-10  # of the flow
_MOST_DIRECT_STEPS = 12
_MOST_CYCLES = 100  # Round cells take under ten, and cells that are 100 times wider than thick about thirty.


def fine_flow(transfer: Transfer, coarse_state: Array, start: Array) -> Array:
    """Return the fine mesh's flow near the `start` that a coarse flow gives it, or NaN if none is found."""
    coarse = transfer.finer.coarse
    can_factorize = (
        coarse.case.dimension == 2 and not coarse.is_iterative and MEMORY_GROWTH * coarse.solve_bytes < coarse.memory
    )
    quickest = _by_one_factorization if can_factorize else _by_two_grids
    try:
        with np.errstate(all="ignore"):
            state = quickest(transfer, coarse_state, start)
            if state is not None and isinstance(transfer.fine, TransportData):
                state = with_passive_scalars(transfer.fine, state, _SCALARS_SETTLED)
    except (SingularError, np.linalg.LinAlgError):
        state = None
    if state is not None:
        return transfer.fine.equations.normalized(state)
    try:
        return transfer.finer.fine.solve(FullTask(transfer.point, guess=start, any_branch=True)).state
    except XromError:  # Its factorisation does not fit in memory.
        return np.full(len(start), np.nan)


def _scalar_weights(data: Data, state: Array) -> Array:
    """Return how much a change of each scalar's unknowns counts beside a velocity's, and zero for the others."""
    weights = np.zeros(len(state))
    if isinstance(data, TransportData):
        for name, unit in data.units(state).items():
            data.layout.part(weights, name)[...] = 1 / unit
    return weights


def _by_one_factorization(transfer: Transfer, coarse_state: Array, start: Array) -> Array | None:
    """Take Newton's step on the fine mesh, and more steps with the same matrix."""
    data = transfer.fine.without_passive_scalars()
    factor = DirectSaddle(data.equations, transfer.finer.pattern).newton(data, start)
    weights = data.layout.joined({VELOCITY: np.ones(data.equations.n_velocity)}) + _scalar_weights(data, start)
    return _settled(lambda state: state - factor.solve(data.residual(state)), start, weights, _MOST_DIRECT_STEPS)


def _by_two_grids(transfer: Transfer, coarse_state: Array, start: Array) -> Array | None:
    """Smooth on the fine mesh and correct on the coarse one, in turn. Only scalars are factorised on the fine mesh."""
    data = transfer.fine.without_passive_scalars()
    smoother = transfer.finer.smoother(data, start)
    factor = transfer.coarse_factor(coarse_state, with_passive=False).roughly(_IN_A_CYCLE)
    scalars = PassiveSolver(data.couplings(start)) if isinstance(data, TransportData) else None

    def cycle(state: Array) -> Array:
        smoothed = state - smoother.solve(data.residual(state))
        if scalars is not None and isinstance(data, TransportData):
            for name in data.solved:
                smoothed -= scalars.solve_group((name,), data.scalar_residual(smoothed, (name,)))
        correction = factor.solve(transfer.restricted(data.residual(smoothed)))
        return data.conformed(smoothed - transfer.interpolated(correction))

    return _settled(cycle, start, smoother.weights + _scalar_weights(data, start), _MOST_CYCLES)


def _settled(step: Callable[[Array], Array], start: Array, weights: Array, most_steps: int) -> Array | None:
    """Return the state at which repeating a `step` settles, or None. Changes are measured times the `weights`."""
    mixer = Anderson(np, depth=20)
    rounding = _ROUNDING * norm(weights * start)
    state = start
    for _ in range(most_steps):
        stepped = step(state)
        change = weights * (stepped - state)
        if not np.isfinite(change).all():
            return None
        if norm(change) <= max(_SETTLED * norm(weights * (stepped - start)), rounding):
            return stepped
        state = mixer.step(change[None], stepped[None])[0]
    return None
