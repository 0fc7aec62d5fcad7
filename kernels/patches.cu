// A sample's whole solve in its patch, with its outputs and the projections of its error. One block does each sample,
// and one launch serves all the patches. xrom/_records/patches.py describes them.
//
//   numbers  every patch's arrays, end to end
//   layouts  (patches): a `Patch` for each
//   jobs     (batch, 2): a sample's row and its patch. Those of one patch are neighbours, so that it stays in cache.
//   inputs   (batch, ...): the weights of the viscosity, the lifts and the force, and the guess's monomials
//   x        (batch, k): the global model's coefficients
//   table    (batch, 2 + rows): whether it converged, its steps, and the first `rows` of the patch's results

// The same fields, in the same order, as `_Layout` in xrom/_online/fused/patches.py.
struct Patch {
    Index terms, lifts, forces, monomials, k, modes, result_rows;
    // Where its arrays begin in `numbers`. The size of c is lifts + modes.
    Index guess;       // (monomials, modes)
    Index basis;       // (modes, k)
    Index results;     // forms
    Index equations;   // narrow: forms. Wide: the right-hand side's terms (terms * lifts + forces, modes)
    Index matrices;    // narrow: (terms + size, modes, modes), transposed. Wide: (terms, modes, modes)
    Index nodal;       // wide: (size, sampled unknowns)
    Index projection;  // wide: (entries, modes)
};

template <typename Real>
struct Sample {
    const Real *viscosity, *boundary, *force, *monomials;

    __device__ Sample(const Patch& patch, const Real* inputs, Index row)
        : viscosity(inputs + row * (patch.terms + patch.lifts + patch.forces + patch.monomials)),
          boundary(viscosity + patch.terms),
          force(boundary + patch.lifts),
          monomials(force + patch.forces) {}
};

// `forms` has `stride` columns. Its rows are against the viscosity's weights times c; c; the force; and c's pairs.
template <typename Real>
__device__ void apply_forms(const Patch& patch, const Sample<Real>& sample, const Real* forms, Index stride,
                            const Real* c, int rows, Real* out) {
    const int terms = patch.terms, forces = patch.forces, size = patch.lifts + patch.modes;
    const Real* linear = forms + Index(terms) * size * stride;
    const Real* load = linear + size * stride;
    const Real* quadratic = load + forces * stride;
    sums(size + forces, rows, out, [=](int i, int row) {
        if (i >= size) return sample.force[i - size] * load[(i - size) * stride + row];
        const Real* pairs = quadratic + Index(i) * (i + 1) / 2 * stride + row;
        Real slope = linear[i * stride + row];
        for (int q = 0; q < terms; ++q) slope += sample.viscosity[q] * forms[(q * size + i) * stride + row];
        for (int j = 0; j <= i; ++j) slope += c[j] * pairs[j * stride];
        return c[i] * slope;
    });
}

template <typename Real>
__device__ void guess(const Patch& patch, const Sample<Real>& sample, const Real* numbers, Real* c) {
    each(patch.lifts, [=](int i) { c[i] = sample.boundary[i]; });
    product(sample.monomials, numbers + patch.guess, patch.monomials, patch.modes, c + patch.lifts);
}

// The norm of `change` (modes) over that of c. It is not a number if the solve has failed.
template <typename Real>
__device__ Real relative_change(const Patch& patch, const Real* change, const Real* c) {
    __shared__ Real squares[2];
    const int modes = patch.modes;
    sums(patch.lifts + modes, 2, squares, [=](int i, int of_c) {
        return of_c ? c[i] * c[i] : i < modes ? change[i] * change[i] : Real(0);
    });
    return squares[0] == 0 ? Real(0) : sqrt(squares[0] / squares[1]);
}

template <typename Real>
__device__ void report(const Patch& patch, const Sample<Real>& sample, const Real* numbers, const Real* c,
                       bool converged, int steps, int rows, Real* x, Real* table) {
    if (threadIdx.x == 0) {
        table[0] = converged;
        table[1] = steps;
    }
    product(c + patch.lifts, numbers + patch.basis, patch.modes, patch.k, x);
    apply_forms(patch, sample, numbers + patch.results, patch.result_rows, c, rows, table + 2);
}

// Gauss-Jordan with no pivoting. `columns` (n + 1, n) has the matrix's, and then the right-hand side, which it solves.
template <typename Real>
__device__ void eliminate(Real* columns, int n) {
    for (int p = 0; p < n; ++p) {
        const Real* pivots = columns + p * n;
        const Real inverse = 1 / pivots[p];
        each((n - p) * n, [=](int entry) {
            Real* column = columns + (p + 1 + entry / n) * n;
            const int i = entry % n;
            if (i != p) column[i] -= pivots[i] * inverse * column[p];
        });
    }
    each(n, [=](int i) { columns[n * n + i] /= columns[i * n + i]; });
}

// Newton's method, in shared memory. No patch has more than MODES.
template <typename Real, int MODES, int LIFTS>
__global__ void narrow_patches(const Real* __restrict__ numbers, const Index* __restrict__ layouts,
                               const Index* __restrict__ jobs, const Real* __restrict__ inputs, Real* x, Real* table,
                               Index rows, double last_step, Index most_steps) {
    __shared__ Real shared[(MODES + 1) * MODES + LIFTS + MODES];
    Real* const c = shared;
    Real* const columns = c + LIFTS + MODES;
    const Index row = jobs[2 * Index(blockIdx.x)];
    const Patch& patch = reinterpret_cast<const Patch*>(layouts)[jobs[2 * Index(blockIdx.x) + 1]];
    const Sample<Real> sample(patch, inputs, row);
    const int n = patch.modes, terms = patch.terms, lifts = patch.lifts;
    const Real* matrices = numbers + patch.matrices;
    Real* change = columns + n * n;

    guess(patch, sample, numbers, c);
    int steps = 0;
    Real size;
    do {
        apply_forms(patch, sample, numbers + patch.equations, n, c, n, change);
        sums(terms + lifts + n, n * n, columns, [=](int i, int entry) {
            return (i < terms ? sample.viscosity[i] : c[i - terms]) * matrices[Index(i) * n * n + entry];
        });
        eliminate(columns, n);
        each(n, [=](int i) { c[lifts + i] -= change[i]; });
        size = relative_change(patch, change, c);
    } while (++steps < most_steps && size > last_step);
    report(patch, sample, numbers, c, size <= last_step, steps, rows, x + row * patch.k, table + row * (2 + rows));
}

// Turns a symmetric `matrix` (n, n) into the factor that `cholesky_solve` takes. `work` has room for n numbers.
template <typename Real>
__device__ void cholesky(Real* matrix, int n, Real* work) {
    for (int p = 0; p < n; ++p) {
        Real* row = matrix + p * n;
        sums(p, n - p, work, [=](int i, int j) { return matrix[i * n + p] * matrix[i * n + p + j]; });
        const Real pivot = sqrt(row[p] - work[0]);
        __syncthreads();
        each(n - p, [=](int j) {
            row[p + j] = matrix[(p + j) * n + p] = j ? (row[p + j] - work[j]) / pivot : 2 * pivot;
        });
    }
}

// Anderson's method on z <- A^-1 (b - N(c)), with N on the sample mesh (see sample_mesh.cu). A block takes one sample
// after another, in its own `room` numbers of `workspace`. Here `unknowns` is (width, entries), and `tensor` is
// (width, nodes, entries).
template <typename Real>
__global__ void wide_patches(const Real* __restrict__ numbers, const Index* __restrict__ layouts,
                             const Index* __restrict__ jobs, const Real* __restrict__ inputs, Real* x, Real* table,
                             Index rows, double last_step, Index most_steps, const Index* __restrict__ unknowns,
                             const Real* __restrict__ tensor, Real* workspace, Index room, Index batch, Index sampled,
                             Index entries, Index width, Index nodes, Index depth) {
    for (Index job = blockIdx.x; job < batch; job += gridDim.x) {
        const Index row = jobs[2 * job];
        const Patch& patch = reinterpret_cast<const Patch*>(layouts)[jobs[2 * job + 1]];
        const Sample<Real> sample(patch, inputs, row);
        const int n = patch.modes, lifts = patch.lifts, pairs = patch.terms * lifts;
        Real* const c = workspace + blockIdx.x * room;
        Real *const z = c + lifts, *const rhs = z + n, *const image = rhs + n, *const change = image + n;
        Real *const nodal = change + n, *const values = nodal + sampled, *const factor = values + entries;

        guess(patch, sample, numbers, c);
        const Real* loads = numbers + patch.equations;
        sums(pairs + patch.forces, n, rhs, [=](int i, int j) {
            const Real weight = i < pairs ? sample.viscosity[i / lifts] * c[i % lifts] : sample.force[i - pairs];
            return weight * loads[i * n + j];
        });
        product(sample.viscosity, numbers + patch.matrices, patch.terms, n * n, factor);
        cholesky(factor, n, change);

        int steps = 0;
        Real size;
        do {
            product(c, numbers + patch.nodal, lifts + n, sampled, nodal);
            sums(width, entries, values, [=](int i, int entry) {
                const Real* form = tensor + i * nodes * entries + entry;
                Real slope = 0;
                for (int j = 0; j < nodes; ++j) slope += form[j * entries] * nodal[unknowns[j * entries + entry]];
                return nodal[unknowns[i * entries + entry]] * slope;
            });
            product(values, numbers + patch.projection, entries, n, image);
            each(n, [=](int i) { image[i] = rhs[i] - image[i]; });
            cholesky_solve(factor, n, image);
            each(n, [=](int i) { change[i] = image[i] - z[i]; });
            size = relative_change(patch, change, c);
            anderson(change, image, n, factor + n * n, steps, depth, z);
        } while (++steps < most_steps && size > last_step);
        report(patch, sample, numbers, c, size <= last_step, steps, rows, x + row * patch.k, table + row * (2 + rows));
    }
}

// Puts one mean wall shear in its `column` of the table. `viscosities` is (terms, points), with the mean's weights,
// and `rates` is (lifts + k, tangents, points).
template <typename Real>
__global__ void wall_shear(const Index* layouts, const Real* inputs, const Real* x, const Real* viscosities,
                           const Real* rates, Real* table, Index rows, Index column, Index tangents, Index points) {
    const Index row = blockIdx.x;
    const Patch& patch = *reinterpret_cast<const Patch*>(layouts);
    const Sample<Real> sample(patch, inputs, row);
    const int terms = patch.terms, lifts = patch.lifts, k = patch.k;
    sums(points, 1, table + row * (2 + rows) + 2 + column, [=](int point, int) {
        Real viscosity = 0, square = 0;
        for (int q = 0; q < terms; ++q) viscosity += sample.viscosity[q] * viscosities[q * points + point];
        for (int tangent = 0; tangent < tangents; ++tangent) {
            Real rate = 0;
            for (int i = 0; i < lifts + k; ++i) {
                const Real weight = i < lifts ? sample.boundary[i] : x[row * k + i - lifts];
                rate += weight * rates[(i * tangents + tangent) * points + point];
            }
            square += rate * rate;
        }
        return viscosity * sqrt(square);
    });
}
