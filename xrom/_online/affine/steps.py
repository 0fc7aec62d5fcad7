"""The arithmetic of the batched solver's steps, by array operations."""

from ..._types import Array, DeviceArray
from ..batch import ActiveSet
from .system import DEPTH, Samples, System


class Steps:
    """The iterates x, and y = A x, of the samples that are still `active`. With no `start`, x begins as Stokes flow."""

    def __init__(self, system: System, samples: Samples, active: ActiveSet, start: DeviceArray) -> None:
        self._system = system
        self._active = active
        self._mixer = system.backend.mixer(DEPTH)
        self._viscosity, self._boundary, self._rhs, _, self._scale = samples
        self._factors = system.factorize(self._viscosity) if start is None else None  # A good start may need none.
        if self._factors is None:
            self._x = start
            self.refresh()
        else:
            self._x = self._factors.solve(self._rhs)
            self._y = self._rhs

    def coefficients(self) -> DeviceArray:
        """Return the coefficients (B, lifts + k) of the whole velocity."""
        return self._system.with_lifts(self._boundary, self._x)

    def refresh(self) -> None:
        self._y = self._system.velocity_rows.apply(self._viscosity, self._x)

    def residual_norms(self, convection: DeviceArray) -> Array:
        self._image = self._rhs - convection
        self._residual = self._image - self._y
        return self._system.relative_norms(self._residual, self._scale)

    def retire(self, leaving: Array, converged: Array, step: int) -> None:
        rows = self._active.retire(leaving, converged, step, self._x, self._image)
        if rows is None:
            return

        def kept(*arrays: DeviceArray) -> list[DeviceArray]:
            return [self._system.xp.take(array, rows, axis=0) for array in arrays]

        self._x, self._y, self._image, self._residual = kept(self._x, self._y, self._image, self._residual)
        self._viscosity, self._boundary = kept(self._viscosity, self._boundary)
        self._rhs, self._scale = kept(self._rhs, self._scale)
        self._factors = None if self._factors is None else self._factors.take(rows)
        self._mixer.keep(rows)

    def advance(self) -> None:
        if self._factors is None:
            self._factors = self._system.factorize(self._viscosity)
        mixed = self._mixer.step(self._residual, self._image)
        self._x = self._x + self._factors.solve(mixed - self._y)
        self._y = mixed

    def results(self) -> tuple[DeviceArray, ...]:
        """Return every sample's last x, and its image b - N(x)."""
        return self._active.results()
