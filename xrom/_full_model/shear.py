"""The iterations of a full solve whose viscosity depends on the shear rate.

Where the stress levels off, Newton's method overshoots wherever the strain changes sign. So the stress is carried
along as an unknown of its own, and kept within what the strain allows (Chan, Golub and Mulet, 1999, for total
variation). The matrix is then Picard's where the two disagree, and Newton's once they agree.
"""

import numpy as np
from numpy.linalg import norm

from .._physics import rheology
from .._physics.rheology import Thinning
from .._physics.term import Field
from .._types import Array
from .iteration import Iteration
from .saddle import Factor

_MOST_FACTORS = 60
_NEAR = 0.03  # the relative step from which more steps are tried on the same factorisation
_RATES = np.geomspace(1e-18, 1e18, 145)


class ShearIteration(Iteration):
    def _newtonian_start(self) -> Array:
        """Return Stokes flow at the viscosity of its own typical shear rate, and set the residual's scales from it."""
        data = self.data
        equations = self.equations
        law = self.data.law
        assert law is not None
        factor = self.factor(None)
        ones = np.ones_like(data.viscosity)
        self.use(data._replace(law=None, load=0 * data.load))
        driven = self.stokes_flow(factor)
        self.use(data._replace(law=None))
        pushed = self.stokes_flow(factor) - driven if data.load.any() else 0 * driven

        # Under a load the flow grows as the viscosity falls.
        fields = [equations.field(state[: self.split]) for state in (driven, pushed)]
        radius = equations.space.inverse_radius
        weights = equations.space.volume / equations.volume
        gram = np.array([[np.vdot(rheology.strain_product(a, b, radius), weights) for a in fields] for b in fields])

        def softness(rate: float) -> float:
            return float(np.exp(np.vdot(np.log(data.viscosity / law(rate * ones)), weights)))

        def too_low(rate: float) -> bool:
            mix = np.array([1, softness(rate) if data.load.any() else 0])
            return bool(mix @ gram @ mix > rate**2)

        low = 0
        high = len(_RATES) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if too_low(_RATES[middle]) else (low, middle)
        scale = softness(_RATES[high])
        self.use(data.with_viscosity(law(_RATES[high] * ones)))
        parts = np.repeat([[1, 1 / scale], [scale, 1]], [self.split, equations.n_pressure], axis=1)
        return parts[0] * driven + parts[1] * pushed

    def creeping_flow(self) -> tuple[Array, Factor] | None:
        state = self._stress_steps(self._newtonian_start(), 0.0, _MOST_FACTORS, stage=True)
        return None if state is None else (state, self.factor(state, inertia=0.0))

    def classic(self, newton: bool) -> Array | None:
        state = self._newtonian_start()
        while (size := self._size(self.residual(state))) > self._target:
            if self.exhausted or not np.isfinite(size):
                return None
            state = self.step(state, self.factor(state, newton=newton), 1.0)
            self.steps += 1
        return state

    def newton(
        self, state: Array, factor: Factor, inertia: float = 1.0, *, stage: bool = False, most_factors: int = 8
    ) -> Array | None:
        run = self.anderson(state, factor, inertia, stage=stage)
        if run.converged or self.exhausted:
            return run.state if run.converged else None
        return self._stress_steps(run.state, inertia, min(6 * most_factors, _MOST_FACTORS), stage=stage)

    def _stress_steps(self, state: Array, inertia: float, most_factors: int, *, stage: bool) -> Array | None:
        equations = self.equations
        data = self.data
        radius = self.equations.space.inverse_radius
        stress: Field | None = None  # as the flow that would have it at unit viscosity
        for _ in range(most_factors):
            velocity = state[: self.split]
            viscosity = data.viscosity_in(velocity)
            thinning = data.thinning(velocity)
            assert thinning is not None
            if self.exhausted or not viscosity.min() > 0:
                return None
            thinning = self._with_stress(thinning, viscosity, stress)
            factor = self.saddle.factor(viscosity, inertia * velocity, newton=True, thinning=thinning)
            step = self.step(state, factor, inertia) - state
            change_in_speed = norm(step[: self.split])
            size = 0.0 if change_in_speed <= data.rounding else change_in_speed / data.speed(velocity)
            self.steps += 1
            if not size < 1e3:
                return None
            change = equations.field(step[: self.split])
            growth = thinning.slope * rheology.strain_product(thinning.about, change, radius)
            parts = zip(thinning.about, change, thinning.stressed, strict=True)
            stress = Field(*(viscosity * (old + new) + growth * own for old, new, own in parts))
            state = state + step
            if size < _NEAR:
                run = self.anderson(state, factor, inertia, stage=stage)
                if run.converged:
                    return run.state
        return None

    def _with_stress(self, thinning: Thinning, viscosity: Array, stress: Field | None) -> Thinning:
        """Return the `thinning` that takes the carried `stress` in place of the flow's own, where the fluid thins.

        A fluid that thickens is served best by Newton's own matrix.
        """
        about = thinning.about
        thins = thinning.slope < 0
        if stress is None:
            return thinning._replace(stressed=Field(*(part * ~thins for part in about)))
        radius = self.equations.space.inverse_radius
        excess = np.sqrt(abs(rheology.strain_product(stress, stress, radius))) / self.equations.shear_rate(about)
        divisor = np.maximum(viscosity, excess)
        return thinning._replace(
            stressed=Field(*(np.where(thins, own / divisor, part) for own, part in zip(stress, about, strict=True)))
        )
