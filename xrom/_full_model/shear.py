"""The iterations of a full solve whose viscosity depends on the shear rate.

Where the stress levels off, Newton's method overshoots wherever the strain changes sign. So the stress is carried
along as an unknown of its own, and kept within what the strain allows (Chan, Golub and Mulet, 1999, for total
variation). The matrix is then Picard's where the two disagree, and Newton's once they agree.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from .._physics.navier_stokes import VISCOSITY
from .._physics.rheology import Thinning, strain_product
from .._physics.term import Field
from .._types import Array
from .factor import Factor
from .iteration import Iteration

_MOST_FACTORS = 60
_NEAR = 0.03  # the relative step from which more steps are tried on the same factorisation
_DIVERGED = 1e3  # a relative step
_RATES = np.geomspace(1e-18, 1e18, 145)


class ShearIteration(Iteration):
    """One full solve in progress, of a fluid whose viscosity depends on the shear rate."""

    def _stokes_flows(self) -> tuple[Array, Array]:
        """Return the Stokes flows at the data's present viscosity: that which the walls drive, and that of the load."""
        data = self.data
        factor = self.factor(data.stokes_linearization())
        self.use(replace(data, law=None, load=0 * data.load))
        driven = self.stokes_flow(factor)
        self.use(replace(data, law=None))
        pushed = self.stokes_flow(factor) - driven if data.load.any() else 0 * driven
        return driven, pushed

    def stokes_start(self) -> Array:
        """Return Stokes flow at the viscosity of its own typical shear rate, and set the residual's scales from it."""
        data = self.data
        equations = data.equations
        law = data.law
        assert law is not None
        driven, pushed = self._stokes_flows()
        fields = [equations.field(self.layout.velocity(state)) for state in (driven, pushed)]
        radius = equations.space.inverse_radius
        weights = equations.space.volume / equations.volume
        mean_products = np.array([[np.vdot(strain_product(a, b, radius), weights) for a in fields] for b in fields])

        def viscosity_at(rate: float) -> Array:
            return law(np.full(data.viscosity.shape, rate))

        def softness(rate: float) -> float:
            """Return the present viscosity over that at this rate, as a geometric mean."""
            return float(np.exp(np.vdot(np.log(data.viscosity / viscosity_at(rate)), weights)))

        def is_high_enough(rate: float) -> bool:
            """Return whether the flow at this rate's viscosity shears no faster than that."""
            shares = np.array([1, softness(rate) if data.load.any() else 0])
            return not shares @ mean_products @ shares > rate**2

        rate = _RATES[bisect_left(_RATES, True, lo=1, hi=len(_RATES) - 1, key=is_high_enough)]
        self.use(replace(data, viscosity=viscosity_at(rate)))
        # A softer fluid takes less pressure for the walls' motion, and moves faster under the load.
        self.layout.pressure(driven)[...] /= softness(rate)
        self.layout.velocity(pushed)[...] *= softness(rate)
        return driven + pushed

    def creeping_flow(self) -> tuple[Array, Factor] | None:
        state = self._stress_steps(self.stokes_start(), 0.0, _MOST_FACTORS, stage=True)
        if state is None:
            return None
        return state, self.newton_factor(state, inertia=0.0)

    def newton(
        self, state: Array, factor: Factor, inertia: float = 1.0, *, stage: bool = False, most_factors: int = 8
    ) -> Array | None:
        run = self.run(state, factor, inertia, stage=stage)
        if run.converged:
            return run.state
        if self.exhausted:
            return None
        return self._stress_steps(run.state, inertia, min(6 * most_factors, _MOST_FACTORS), stage=stage)

    def _stress_steps(self, state: Array, inertia: float, most_factors: int, *, stage: bool) -> Array | None:
        """Return a solution from `state`, or None, by Newton's method with the stress carried along."""
        stress: Field | None = None  # as the velocity that would have it at unit viscosity
        for _ in range(most_factors):
            linearization = self.data.linearization(state, inertia)
            viscosity = linearization.coefficients[VISCOSITY]
            if self.exhausted or not viscosity.min() > 0:
                return None
            assert linearization.thinning is not None
            thinning = self._with_stress(linearization.thinning, viscosity, stress)
            factor = self.saddle.factor(linearization._replace(thinning=thinning)).roughly(self.loosest)
            step = -factor.solve(self.data.residual(state, inertia))
            size = self.data.step_size(step, state)
            self.steps += 1
            if not size < _DIVERGED:
                return None
            stress = self._stress_after(step, viscosity, thinning)
            state = state + step
            if size < _NEAR:
                run = self.anderson(state, factor, inertia, stage=stage)
                if run.converged:
                    return run.state
        return None

    def _stress_after(self, step: Array, viscosity: Array, thinning: Thinning) -> Field:
        """Return the stress that the linearised law gives after a `step`."""
        equations = self.data.equations
        change = equations.field(self.layout.velocity(step))
        growth = thinning.viscosity_change(change, equations.space.inverse_radius)
        return Field(
            value=viscosity * (thinning.about.value + change.value) + growth * thinning.stressed.value,
            gradient=viscosity * (thinning.about.gradient + change.gradient) + growth * thinning.stressed.gradient,
        )

    def _with_stress(self, thinning: Thinning, viscosity: Array, stress: Field | None) -> Thinning:
        """Return the `thinning` that takes the carried `stress` in place of the flow's own, where the fluid thins.

        A fluid that thickens is served best by Newton's own matrix.
        """
        equations = self.data.equations
        about = thinning.about
        carried = Field(0.0, 0.0)
        if stress is not None:
            magnitude = np.sqrt(abs(strain_product(stress, stress, equations.space.inverse_radius)))
            divisor = np.maximum(viscosity, magnitude / equations.shear_rate(about))
            carried = Field(stress.value / divisor, stress.gradient / divisor)
        thins = thinning.slope < 0
        stressed = Field(np.where(thins, carried.value, about.value), np.where(thins, carried.gradient, about.gradient))
        return thinning._replace(stressed=stressed)
