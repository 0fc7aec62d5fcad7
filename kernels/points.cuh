// Reading a batch's setting and its velocity at one quadrature point. It is put before each of the kernels' files.
//
//   velocity  (batch, DIM + DIM * DIM, points): the value, and its gradient along the unmoved mesh's axes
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
