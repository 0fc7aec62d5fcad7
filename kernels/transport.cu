// The stabilised equation of a temperature or a species at cubature's points. It is xrom/_physics/transport.py.
//
//   field    (batch, 1 + DIM + 1 + PAIRS, points): its value, its gradient along the unmoved mesh's axes, its rise from
//            the cell's centre, and its second derivatives on the reference cell
//   factors  (batch, 1 + DIM, points): those of a test's value, and of its gradient
//
// One thread for each point of each sample.

template <typename Real, int DIM>
__global__ void transport_residual(const Real* __restrict__ velocity, const Real* inverses, Index inverse_samples,
                                   const Real* weights, Index weight_samples, const Real* inverse_radii,
                                   Index radius_samples, const Real* metrics, Index metric_samples,
                                   const Real* second_weights, Index second_samples, const Real* drifts,
                                   Index drift_samples, const Real* diffusivities, Index diffusivity_samples,
                                   const Real* sources, Index source_samples, const Real* __restrict__ field,
                                   Real* __restrict__ factors, Index batch, Index points, double convective,
                                   double diffusive, double least_squared_rate) {
    constexpr int PAIRS = DIM * (DIM + 1) / 2;
    const Index number = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (number >= batch * points) return;
    const Place at{number / points, number % points, points};
    const Moved<Real, DIM> u(at, velocity, inverses, inverse_samples);
    const Real weight = at.of(weights, weight_samples), diffusivity = at.of(diffusivities, diffusivity_samples);
    const Real source = source_samples ? at.of(sources, source_samples) : 0;
    const Real* const own = field + at.first(2 + DIM + PAIRS);

    Real gradient[DIM], carried = 0, laplacian = 0, passage = 0, fineness = 0;
    Real divergence = radius_samples ? at.of(inverse_radii, radius_samples) * u.value[1] : 0;
    for (int d = 0; d < DIM; ++d) {
        gradient[d] = 0;
        for (int r = 0; r < DIM; ++r) {
            gradient[d] += own[(1 + r) * points] * u.inverse[r][d];
            passage += u.value[d] * at.of(metrics, metric_samples, d * DIM + r) * u.value[r];
        }
        carried += u.value[d] * gradient[d];
        laplacian += at.of(drifts, drift_samples, d) * gradient[d];
        divergence += u.gradient[d][d];
        fineness += at.of(metrics, metric_samples, d * DIM + d);
    }
    for (int pair = 0; pair < PAIRS; ++pair) {
        laplacian += at.of(second_weights, second_samples, pair) * own[(2 + DIM + pair) * points];
    }

    const Real of_diffusion = Real(diffusive) * diffusivity * fineness;
    const Real rate = sqrt(Real(convective * convective) * passage + of_diffusion * of_diffusion + Real(least_squared_rate));
    const Real upwinding = (carried - diffusivity * laplacian - source) / rate;

    Real* const result = factors + at.first(1 + DIM);
    result[0] = (carried + own[(1 + DIM) * points] * divergence - source) * weight;
    for (int r = 0; r < DIM; ++r) {
        Real pulled_back = 0;
        for (int d = 0; d < DIM; ++d) pulled_back += (diffusivity * gradient[d] + upwinding * u.value[d]) * u.inverse[r][d];
        result[(1 + r) * points] = pulled_back * weight;
    }
}
