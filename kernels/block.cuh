// What the threads of one block do together for one sample. It is put before each of the other files.
//
// Every thread of the block must make each call. A function may read all that was written before a barrier, and ends
// with a barrier of its own. Any number of threads up to MOST_THREADS will do.
//
// All arrays are C-contiguous. Grids are one-dimensional, since y and z end at 65,535. NVRTC has no standard headers,
// so none are used.

constexpr int MOST_THREADS = 128;
using Index = long long;

template <typename Real>
__device__ Real* partial_sums() {
    __shared__ Real parts[MOST_THREADS];
    return parts;
}

// out[j] = the sum of term(i, j) over i < count, for each j < columns. Neighbouring threads take neighbouring columns.
// Where there are few columns, several threads share each.
template <typename Real, typename Term>
__device__ void sums(int count, int columns, Real* out, Term term) {
    const int thread = threadIdx.x, threads = blockDim.x;
    int parts = columns ? threads / columns : 0;
    if (parts > count) parts = count;
    if (parts < 2) {
        for (int j = thread; j < columns; j += threads) {
            Real total = 0;
            for (int i = 0; i < count; ++i) total += term(i, j);
            out[j] = total;
        }
        __syncthreads();
        return;
    }
    Real* partial = partial_sums<Real>();
    const int part = thread / columns;
    Real total = 0;
    if (part < parts) {
        for (int i = part; i < count; i += parts) total += term(i, thread % columns);
        partial[thread] = total;
    }
    while (parts > 1) {
        __syncthreads();
        const int half = (parts + 1) / 2;
        if (part + half < parts) partial[thread] = total += partial[thread + half * columns];
        parts = half;
    }
    if (thread < columns) out[thread] = total;
    __syncthreads();
}

// out = weights (count) times matrix (count, columns).
template <typename Real>
__device__ void product(const Real* weights, const Real* matrix, int count, int columns, Real* out) {
    sums(count, columns, out, [=](int i, int j) { return weights[i] * matrix[Index(i) * columns + j]; });
}

// Calls action(i) once for each i < count.
template <typename Action>
__device__ void each(int count, Action action) {
    for (int i = threadIdx.x; i < count; i += blockDim.x) action(i);
    __syncthreads();
}

// Solves in place. `factor` (n, n) is L + L^T for Cholesky's L, so that both sweeps read along its rows.
template <typename Real>
__device__ void cholesky_solve(const Real* factor, int n, Real* vector) {
    const auto divide = [=](int i) { vector[i] *= 2 / factor[Index(i) * n + i]; };
    for (int p = 0; p < n - 1; ++p) {
        const Real* row = factor + Index(p) * n;
        const Real known = 2 * vector[p] / row[p];
        each(n - p - 1, [=](int i) { vector[p + 1 + i] -= row[p + 1 + i] * known; });
    }
    each(n, divide);
    for (int p = n - 1; p > 0; --p) {
        const Real* row = factor + Index(p) * n;
        const Real known = 2 * vector[p] / row[p];
        each(p, [=](int i) { vector[i] -= row[i] * known; });
    }
    each(n, divide);
}

// The numbers that `anderson` keeps for one sample.
__device__ inline Index anderson_size(Index n, Index depth) { return (2 * n + 1) * (depth + 1); }

// One step of Anderson's method, as in xrom/_numerics/anderson.py. `number` counts the earlier calls with this `memory`.
template <typename Real>
__device__ void anderson(const Real* residual, const Real* image, int n, Real* memory, int number, int depth,
                         Real* mixed) {
    constexpr Real TINY = sizeof(Real) == 8 ? 2.3e-308 : 1.2e-38;
    Real* last = memory;                     // (2 n): the residual, and then the image
    Real* history = last + 2 * n;            // (2 n, depth): their differences
    Real* shares = history + 2 * n * depth;  // (depth + 1)
    const int most = 0 < n && n < depth ? n : depth;
    const int held = number ? (number - 1) % most : 0;
    Real* change = history + held;

    each(2 * n, [=](int i) {
        const Real now = i < n ? residual[i] : image[i - n];
        if (number) change[i * depth] = now - last[i];
        last[i] = now;
    });
    if (number) {
        sums(n, held, shares, [=](int i, int j) { return history[i * depth + j] * change[i * depth]; });
        each(2 * n, [=](int i) {
            for (int j = 0; j < held; ++j) change[i * depth] -= shares[j] * history[i * depth + j];
        });
        sums(n, 1, shares + depth, [=](int i, int) {
            return change[i * depth] * change[i * depth] + Real(1e-12) * residual[i] * residual[i];
        });
        each(2 * n, [=](int i) { change[i * depth] /= sqrt(shares[depth] + TINY); });
        sums(n, held + 1, shares, [=](int i, int j) { return history[i * depth + j] * residual[i]; });
    }
    each(n, [=](int i) {
        Real total = image[i];
        for (int j = 0; number && j <= held; ++j) total -= shares[j] * history[(n + i) * depth + j];
        mixed[i] = total;
    });
}
