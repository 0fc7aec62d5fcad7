"""Anderson acceleration for a batch of fixed-point iterations, in any array namespace."""

from typing import Any

from .._types import AnyArray


class Anderson:
    """Anderson acceleration of x <- g(x): it mixes the images g(x) so that the same mix of their residuals is least.

    The residuals' differences are kept orthonormal, so no small system is solved.
    The history restarts when it is `depth` long, or spans every direction: one more would be all rounding.
    """

    def __init__(self, xp: Any, depth: int) -> None:
        self._xp = xp
        self._depth = depth
        self._last: AnyArray = None  # (B, 1, residual + image)
        self._history: AnyArray = None  # (B, steps, residual + image): differences of `_last`

    def step(self, residual: AnyArray, image: AnyArray) -> AnyArray:
        """Return the next iterates (B, n), from the present ones' `residual` (B, r) and `image` (B, n)."""
        xp = self._xp
        width = residual.shape[1]
        last = self._last
        self._last = xp.concat([residual, image], axis=1)[:, None, :]
        if last is None:
            return image
        change = self._last - last
        history = self._history
        if history is not None and history.shape[1] >= min(self._depth, width):
            history = None
        if history is not None:
            change = change - (change[..., :width] @ history[..., :width].mT) @ history
        square = xp.vecdot(change[..., :width], change[..., :width])
        # The second term damps a difference that adds no new direction.
        square = square + 1e-12 * xp.vecdot(residual, residual)[:, None] + xp.finfo(square.dtype).smallest_normal
        change = change * (square**-0.5)[..., None]
        history = change if history is None else xp.concat([history, change], axis=1)
        self._history = history

        shares = residual[:, None, :] @ history[..., :width].mT  # (B, 1, steps)
        return image - (shares @ history[..., width:])[:, 0, :]

    def keep(self, rows: AnyArray) -> None:
        """Drop all samples but `rows`."""
        if self._last is not None:
            self._last = self._xp.take(self._last, rows, axis=0)
        if self._history is not None:
            self._history = self._xp.take(self._history, rows, axis=0)
