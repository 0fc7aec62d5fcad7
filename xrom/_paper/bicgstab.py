"""Batched, right-preconditioned BiCGSTAB (van der Vorst, 1992)."""

from typing import NamedTuple, Protocol

import numpy as np

from .._backends.generic import Backend
from .._online.batch import ActiveSet, Outcome, take
from .._types import DeviceArray


class Preconditioner(Protocol):
    """An approximate inverse of each sample's matrix, for a batch that shrinks."""

    def solve(self, rhs: DeviceArray) -> DeviceArray: ...

    def take(self, rows: DeviceArray) -> "Preconditioner": ...


class _State(NamedTuple):
    """What one step hands to the next, in van der Vorst's letters."""

    shadow: DeviceArray  # the first residual
    x: DeviceArray
    r: DeviceArray  # the residual
    p: DeviceArray  # the direction of search
    rho: DeviceArray  # (B, 1): shadow . r


def bicgstab(
    backend: Backend,
    matrices: DeviceArray,
    rhs: DeviceArray,
    preconditioner: Preconditioner,
    atol: DeviceArray,
    limit: int = 500,
) -> Outcome:
    """Solve (B, n, n) against (B, n) until each residual is below its `atol` (B,).

    A sample that breaks down leaves unconverged with its last iterate. A step that ends halfway counts as one.
    """
    xp = backend.xp
    active = ActiveSet(backend, rhs.shape[0])
    eps = float(xp.finfo(rhs.dtype).eps)

    def dot(a: DeviceArray, b: DeviceArray) -> DeviceArray:
        return xp.vecdot(a, b)[:, None]

    def quotient(a: DeviceArray, b: DeviceArray, wanted: DeviceArray) -> DeviceArray:
        ratio = a / b
        return xp.where(wanted & xp.isfinite(ratio), ratio, xp.zeros_like(ratio))

    r = rhs / atol[:, None]  # Now every sample's target is 1.
    state = _State(r, xp.zeros_like(r), r, r, dot(r, r))
    stack = backend.stack(matrices.mT)  # Newton's and Picard's matrices are stored transposed.
    for step in range(1, limit + 1):
        shadow, x, r, p, rho = state
        p_hat = preconditioner.solve(p)
        v = stack.apply(p_hat)
        alpha = quotient(rho, dot(shadow, v), rho != 0)
        s = r - alpha * v
        s_hat = preconditioner.solve(s)
        t = stack.apply(s_hat)
        omega = quotient(dot(t, s), dot(t, t), dot(s, s) > 1)
        x = x + alpha * p_hat + omega * s_hat
        r = s - omega * t
        rho_next = dot(shadow, r)
        square = dot(r, r)
        p = r + (rho_next / rho) * (alpha / omega) * (p - omega * v)
        state = _State(shadow, x, r, p, rho_next)
        cosine = rho_next / xp.sqrt(square) / xp.sqrt(dot(shadow, shadow))
        squares, cosines, products = backend.download(xp.concat([square, cosine, alpha * omega], axis=1)).T
        done = squares <= 1
        broke_down = ~(abs(cosines) > eps**2) | (products == 0)
        leaving = done | broke_down | (step == limit)
        if leaving.any():
            rows = active.retire(leaving, done, step, x)
            if rows is None:
                break
            state = take(backend, state, rows)
            stack = stack.take(rows)
            preconditioner = preconditioner.take(rows)
    x = active.results()[0] * atol[:, None]
    return Outcome(x, active.converged, np.zeros_like(active.iterations), active.iterations)
