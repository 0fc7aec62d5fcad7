// The flow's pointwise physics between cubature's matrix products. It is `residual` of xrom/_physics/integrands.py.
//
//   pressure  (batch, 1 + DIM, points): the coefficients of each point's cell
//   swirl     (batch, 3, points): the velocity around the axis, and its gradient. It is read only if the flow `swirls`.

// The swirl at one point, with twice its rates of strain along the axis and away from it. All are zero if there is none.
template <typename Real, int DIM>
struct Swirl {
    Real value = 0, gradient[2] = {0, 0}, strain[2] = {0, 0};

    __device__ Swirl(const Place& at, const Real* swirl, Index swirls, const Moved<Real, DIM>& u, Real inverse_radius) {
        if (!swirls) return;
        const Real* own = swirl + at.first(3);
        value = own[0];
        for (int d = 0; d < 2; ++d) gradient[d] = own[at.points] * u.inverse[0][d] + own[2 * at.points] * u.inverse[1][d];
        strain[0] = gradient[0];
        strain[1] = gradient[1] - inverse_radius * value;
    }
};

// rates: (batch, points). One block for each sample, as the rate's floor goes with its mean.
template <typename Real, int DIM>
__global__ void shear_rates(const Real* velocity, const Real* inverses, Index inverse_samples, const Real* weights,
                            Index weight_samples, const Real* inverse_radii, Index radius_samples, const Real* swirl,
                            Index swirls, Real* rates, Index points, double least_shear, double shear_at_rest) {
    __shared__ Real totals[2];
    const Index sample = blockIdx.x;
    Real* const own = rates + sample * points;
    each(points, [=](int point) {
        const Place at{sample, point, points};
        const Moved<Real, DIM> u(at, velocity, inverses, inverse_samples);
        const Real inverse_radius = radius_samples ? at.of(inverse_radii, radius_samples) : 0;
        const Swirl<Real, DIM> w(at, swirl, swirls, u, inverse_radius);
        const Real hoop = inverse_radius * u.value[1];
        Real square = 2 * hoop * hoop + w.strain[0] * w.strain[0] + w.strain[1] * w.strain[1];
        for (int a = 0; a < DIM; ++a) {
            for (int d = 0; d < DIM; ++d) square += u.gradient[a][d] * (u.gradient[a][d] + u.gradient[d][a]);
        }
        own[point] = square;
    });
    sums(points, 2, totals, [=](int point, int of_weights) {
        return Place{sample, point, points}.of(weights, weight_samples) * (of_weights ? 1 : own[point]);
    });
    const Real least = Real(least_shear * least_shear) * totals[0] / totals[1] + Real(shear_at_rest * shear_at_rest);
    each(points, [=](int point) { own[point] = sqrt(fabs(own[point]) + least); });
}

// `momentum`, `continuity` and `turning` have the shapes of `velocity`, `pressure` and `swirl`. One thread for each point
// of each sample.
template <typename Real, int DIM>
__global__ void weighted_residual(const Real* __restrict__ velocity, const Real* inverses, Index inverse_samples,
                                  const Real* weights, Index weight_samples, const Real* inverse_radii,
                                  Index radius_samples, const Real* offsets, Index offset_samples,
                                  const Real* viscosities, Index viscosity_samples, const Real* loads,
                                  Index load_samples, const Real* inverse_permeabilities, Index permeability_samples,
                                  const Real* inertial_coefficients, Index inertial_samples,
                                  const Real* swirl_forces, Index swirl_force_samples, const Real* swirl, Index swirls,
                                  const Real* __restrict__ pressure, Real* __restrict__ momentum,
                                  Real* __restrict__ continuity, Real* turning, Index batch, Index points, Index symmetric) {
    const Index number = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (number >= batch * points) return;
    const Place at{number / points, number % points, points};
    const Moved<Real, DIM> u(at, velocity, inverses, inverse_samples);
    const Real weight = at.of(weights, weight_samples), viscosity = at.of(viscosities, viscosity_samples);
    const Real inverse_radius = radius_samples ? at.of(inverse_radii, radius_samples) : 0;
    const Swirl<Real, DIM> w(at, swirl, swirls, u, inverse_radius);

    const Index cell = at.first(1 + DIM);

    Real offset[DIM], p = pressure[cell], divergence = inverse_radius * u.value[1];
    for (int d = 0; d < DIM; ++d) {
        offset[d] = at.of(offsets, offset_samples, d);
        p += pressure[cell + (1 + d) * points] * offset[d];
        divergence += u.gradient[d][d];
    }
    continuity[cell] = -divergence * weight;
    for (int d = 0; d < DIM; ++d) continuity[cell + (1 + d) * points] = -divergence * weight * offset[d];

    // A porous region's drag, for each unit of the velocity.
    Real drag = permeability_samples ? viscosity * at.of(inverse_permeabilities, permeability_samples) : 0;
    if (inertial_samples) {
        Real square = w.value * w.value;
        for (int d = 0; d < DIM; ++d) square += u.value[d] * u.value[d];
        drag += at.of(inertial_coefficients, inertial_samples) / 2 * sqrt(square);
    }

    Real* const own = momentum + at.first(DIM + DIM * DIM);
    for (int a = 0; a < DIM; ++a) {
        Real source = load_samples ? -at.of(loads, load_samples, a) : 0, flux[DIM];
        source += drag * u.value[a];
        if (a == 1) source += inverse_radius * ((symmetric ? 2 : 1) * viscosity * inverse_radius * u.value[1] - p);
        if (a == 1) source -= inverse_radius * w.value * w.value;
        for (int d = 0; d < DIM; ++d) {
            source += u.gradient[a][d] * u.value[d];
            flux[d] = viscosity * (u.gradient[a][d] + (symmetric ? u.gradient[d][a] : 0)) - (a == d ? p : 0);
        }
        own[a * points] = source * weight;
        for (int r = 0; r < DIM; ++r) {
            Real pulled_back = 0;
            for (int d = 0; d < DIM; ++d) pulled_back += flux[d] * u.inverse[r][d];
            own[(DIM + a * DIM + r) * points] = pulled_back * weight;
        }
    }
    if (!swirls) return;

    // The swirl's equation is multiplied by the radius.
    const Real with_radius = weight / inverse_radius;
    const Real carried = u.value[0] * w.gradient[0] + u.value[1] * (w.gradient[1] + inverse_radius * w.value);
    const Real force = swirl_force_samples ? at.of(swirl_forces, swirl_force_samples) : 0;
    Real* const around = turning + at.first(3);
    around[0] = (carried + drag * w.value - force) * with_radius;
    for (int r = 0; r < 2; ++r) {
        const Real pulled_back = w.strain[0] * u.inverse[r][0] + w.strain[1] * u.inverse[r][1];
        around[(1 + r) * points] = viscosity * pulled_back * with_radius;
    }
}
