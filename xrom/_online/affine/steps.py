"""The arithmetic of the batched solver's steps, by array operations."""

from ..._backends.generic import Factors
from ..._types import Array, DeviceArray
from ..batch import ActiveSet, take
from .system import DEPTH, Samples, System


class Steps:
    """The iterates x, and y = A x, of the samples that are still `active`. With no `start`, x begins as Stokes flow."""

    def __init__(self, system: System, samples: Samples, active: ActiveSet, start: DeviceArray | None) -> None:
        self._system = system
        self._samples = samples
        self._active = active
        self._mixer = system.backend.mixer(DEPTH)
        self._factors: Factors | None = None  # A good start may need none.
        if start is None:
            self._factors = system.factorize(samples.viscosity)
            self._x: DeviceArray = self._factors.solve(samples.rhs)
            self._y = samples.rhs
        else:
            self._x = start
            self.refresh()

    def coefficients(self) -> DeviceArray:
        """Return the coefficients (B, lifts + k) of the whole velocity."""
        return self._system.with_lifts(self._samples.boundary, self._x)

    def refresh(self) -> None:
        """Find y = A x anew, as the factors' rounding makes it drift."""
        self._y = self._system.velocity_rows.apply(self._samples.viscosity, self._x)

    def residual_norms(self, convection: DeviceArray) -> Array:
        """Take in the `convection` at the present iterates, and return their relative residuals (B,)."""
        self._image = self._samples.rhs - convection
        self._residual = self._image - self._y
        return self._system.relative_norms(self._residual, self._samples.scale)

    def retire(self, leaving: Array, converged: Array, step: int) -> None:
        """Keep the results of the samples that are `leaving`, and go on with the others alone."""
        staying = self._active.retire(leaving, converged, step, self._x, self._image)
        if staying is None:
            return
        xp = self._system.xp
        self._x = xp.take(self._x, staying, axis=0)
        self._y = xp.take(self._y, staying, axis=0)
        self._image = xp.take(self._image, staying, axis=0)
        self._residual = xp.take(self._residual, staying, axis=0)
        self._samples = take(self._system.backend, self._samples, staying)
        self._mixer.keep(staying)
        if self._factors is not None:
            self._factors = self._factors.take(staying)

    def advance(self) -> None:
        """Take one step: mix the images so far into a new y, and solve for its x."""
        if self._factors is None:
            self._factors = self._system.factorize(self._samples.viscosity)
        mixed = self._mixer.step(self._residual, self._image)
        self._x = self._x + self._factors.solve(mixed - self._y)
        self._y = mixed

    def results(self) -> tuple[DeviceArray, ...]:
        """Return every sample's last x, and its image b - N(x)."""
        return self._active.results()
