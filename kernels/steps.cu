// The steps of the batched solvers. There is one block for each sample that is still at work.
//
// `slots` says where each such sample's state is, in arrays that keep a row for every sample. So nothing is copied
// when samples leave.

// products[b] = vectors[b] times matrices[slots[b]], which is (count, columns).
template <typename Real>
__global__ void chosen_products(const Index* slots, const Real* matrices, const Real* vectors, Real* products,
                                Index count, Index columns) {
    const Index b = blockIdx.x;
    product(vectors + b * count, matrices + slots[b] * count * columns, count, columns, products + b * columns);
}

template <typename Real>
__global__ void anderson_step(const Index* slots, const Real* residuals, const Real* images, Real* memory, Real* mixed,
                              Index n, Index number, Index depth) {
    const Index b = blockIdx.x;
    Real* own = memory + slots[b] * anderson_size(n, depth);
    anderson(residuals + b * n, images + b * n, n, own, number, depth, mixed + b * n);
}

// From the convection `terms`: the images and residuals of y = A x, and the squares of the residuals' relative norms.
// If `refreshed`, then `fresh` has new values of y.
template <typename Real>
__global__ void fast_residual(const Index* slots, const Real* terms, const Real* fresh, const Real* rhs,
                              const Real* scales, Real* y, Real* images, Real* residuals, Real* squares, Index k,
                              Index refreshed) {
    const Index b = blockIdx.x, at = slots[b] * k;
    const Real scale = scales[slots[b]];
    sums(k, 1, squares + b, [=](int i, int) {
        if (refreshed) y[at + i] = fresh[b * k + i];
        images[at + i] = rhs[at + i] - terms[b * k + i];
        residuals[at + i] = images[at + i] - y[at + i];
        const Real relative = residuals[at + i] / scale;
        return relative * relative;
    });
}

// Mixes the images into the next y, and corrects x to suit it. `whole` gets the lifts' weights and then x.
// `places` says where each sample's factor is.
template <typename Real>
__global__ void fast_advance(const Index* slots, const Index* places, const Real* factors, const Real* boundary,
                             const Real* images, const Real* residuals, Real* memory, Real* x, Real* y, Real* whole,
                             Index k, Index lifts, Index number, Index depth) {
    const Index b = blockIdx.x, slot = slots[b], at = slot * k;
    Real* row = whole + b * (lifts + k);
    Real* work = row + lifts;
    anderson(residuals + at, images + at, k, memory + slot * anderson_size(k, depth), number, depth, work);
    each(k, [=](int i) {
        const Real mixed = work[i];
        work[i] = mixed - y[at + i];
        y[at + i] = mixed;
    });
    cholesky_solve(factors + places[b] * k * k, k, work);
    each(k, [=](int i) { work[i] = x[at + i] += work[i]; });
    each(lifts, [=](int i) { row[i] = boundary[slot * lifts + i]; });
}
