// The pointwise physics between cubature's matrix products. It is `residual` of xrom/_physics/integrands.py.
//
//   velocity  (batch, DIM + DIM * DIM, points): the value, and its gradient along the unmoved mesh's axes
//   pressure  (batch, 1 + DIM, points): the coefficients of each point's cell
//
// A part of the setting comes as an array (components, samples, points) and its number of samples. That is 1 if all
// the samples share it, and 0 if it does not apply.

struct Place {
    Index sample, point, points;

    template <typename Real>
    __device__ Real of(const Real* part, Index samples, int component = 0) const {
        return part[(component * samples + (samples > 1 ? sample : 0)) * points + point];
    }

    // Where its first component is, in an array (batch, components, points).
    __device__ Index first(int components) const { return sample * components * points + point; }
};

// The velocity at one point, with its gradient along the moved shape's axes.
template <typename Real, int DIM>
struct Moved {
    Real value[DIM], gradient[DIM][DIM], inverse[DIM][DIM];

    __device__ Moved(const Place& at, const Real* velocity, const Real* inverses, Index inverse_samples) {
        const Real* own = velocity + at.first(DIM + DIM * DIM);
        for (int a = 0; a < DIM; ++a) {
            value[a] = own[a * at.points];
            for (int d = 0; d < DIM; ++d) {
                inverse[a][d] = inverse_samples ? at.of(inverses, inverse_samples, a * DIM + d) : Real(a == d);
            }
        }
        for (int a = 0; a < DIM; ++a) {
            for (int d = 0; d < DIM; ++d) {
                gradient[a][d] = 0;
                for (int r = 0; r < DIM; ++r) gradient[a][d] += own[(DIM + a * DIM + r) * at.points] * inverse[r][d];
            }
        }
    }
};

// rates: (batch, points). One block for each sample, as the rate's floor goes with its mean.
template <typename Real, int DIM>
__global__ void shear_rates(const Real* velocity, const Real* inverses, Index inverse_samples, const Real* weights,
                            Index weight_samples, const Real* inverse_radii, Index radius_samples, Real* rates,
                            Index points, double least_shear, double shear_at_rest) {
    __shared__ Real totals[2];
    const Index sample = blockIdx.x;
    Real* const own = rates + sample * points;
    each(points, [=](int point) {
        const Place at{sample, point, points};
        const Moved<Real, DIM> u(at, velocity, inverses, inverse_samples);
        const Real hoop = radius_samples ? at.of(inverse_radii, radius_samples) * u.value[1] : 0;
        Real square = 2 * hoop * hoop;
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

// `momentum` and `continuity` have the shapes of `velocity` and `pressure`. One thread for each point of each sample.
template <typename Real, int DIM>
__global__ void weighted_residual(const Real* __restrict__ velocity, const Real* inverses, Index inverse_samples,
                                  const Real* weights, Index weight_samples, const Real* inverse_radii,
                                  Index radius_samples, const Real* offsets, Index offset_samples,
                                  const Real* viscosities, Index viscosity_samples, const Real* loads,
                                  Index load_samples, const Real* inverse_permeabilities, Index permeability_samples,
                                  const Real* inertial_coefficients, Index inertial_samples,
                                  const Real* __restrict__ pressure, Real* __restrict__ momentum,
                                  Real* __restrict__ continuity, Index batch, Index points, Index symmetric) {
    const Index number = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (number >= batch * points) return;
    const Place at{number / points, number % points, points};
    const Moved<Real, DIM> u(at, velocity, inverses, inverse_samples);
    const Real weight = at.of(weights, weight_samples), viscosity = at.of(viscosities, viscosity_samples);
    const Real inverse_radius = radius_samples ? at.of(inverse_radii, radius_samples) : 0;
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
        Real square = 0;
        for (int d = 0; d < DIM; ++d) square += u.value[d] * u.value[d];
        drag += at.of(inertial_coefficients, inertial_samples) / 2 * sqrt(square);
    }

    Real* const own = momentum + at.first(DIM + DIM * DIM);
    for (int a = 0; a < DIM; ++a) {
        Real source = load_samples ? -at.of(loads, load_samples, a) : 0, flux[DIM];
        source += drag * u.value[a];
        if (a == 1) source += inverse_radius * ((symmetric ? 2 : 1) * viscosity * inverse_radius * u.value[1] - p);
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
}
