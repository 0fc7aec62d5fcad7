// The sample mesh's convection entries and their derivatives, batched over parameter samples.
//
// An entry is v . tensor[entry] . v[0:NODES], where v holds the DIM * NODES velocity unknowns of one cell,
// those of the entry's own component first. Any element and any dimension fit that form.
//
//   nodal     (sampled unknowns, batch)
//   unknowns  (entries, DIM * NODES)
//   tensor    (entries, DIM * NODES, NODES)
//   basis     (sampled unknowns, columns)

// values: (entries, batch). One block for each entry and tile of blockDim.x samples.
// Neighbouring threads take neighbouring samples, so their loads coalesce, and they share the entry's tensor.
template <typename Real, int NODES, int DIM>
__global__ void entry_values(const Real* __restrict__ nodal, const Index* __restrict__ unknowns,
                             const Real* __restrict__ tensor, Real* __restrict__ values, Index entries,
                             Index batch) {
    constexpr int WIDTH = DIM * NODES;
    __shared__ Real form[WIDTH * NODES];

    const Index tiles = (batch + blockDim.x - 1) / blockDim.x;
    if (blockIdx.x >= entries * tiles) return;
    const Index entry = blockIdx.x / tiles;
    const Index sample = (blockIdx.x % tiles) * blockDim.x + threadIdx.x;

    for (int i = threadIdx.x; i < WIDTH * NODES; i += blockDim.x) form[i] = tensor[entry * WIDTH * NODES + i];
    __syncthreads();
    if (sample >= batch) return;

    const Index* rows = unknowns + entry * WIDTH;
    Real own[NODES];
#pragma unroll
    for (int j = 0; j < NODES; ++j) own[j] = nodal[rows[j] * batch + sample];
    Real total = 0;
#pragma unroll 1  // Unrolled, it would run out of registers in 3-D.
    for (int i = 0; i < WIDTH; ++i) {
        Real slope = 0;
#pragma unroll
        for (int j = 0; j < NODES; ++j) slope += form[i * NODES + j] * own[j];
        total += nodal[rows[i] * batch + sample] * slope;
    }
    values[entry * batch + sample] = total;
}

// derivatives: (batch, entries, columns). One block for each entry and sample. Its threads first share out
// the derivatives by the cell's unknowns, then the columns. Picard's derivative holds the wind fixed.
template <typename Real, int NODES, int DIM, bool NEWTON>
__global__ void entry_derivatives(const Real* __restrict__ nodal, const Index* __restrict__ unknowns,
                                  const Real* __restrict__ tensor, const Real* __restrict__ basis,
                                  Real* __restrict__ derivatives, Index entries, Index batch,
                                  Index columns) {
    constexpr int WIDTH = DIM * NODES;
    constexpr int USED = NEWTON ? WIDTH : NODES;
    __shared__ Real local[WIDTH];
    __shared__ Real slopes[USED];

    if (blockIdx.x >= entries * batch) return;
    // Consecutive blocks share an entry, so its rows of the basis stay in cache.
    const Index entry = blockIdx.x / batch;
    const Index sample = blockIdx.x % batch;
    const Index* rows = unknowns + entry * WIDTH;
    const Real* form = tensor + entry * WIDTH * NODES;

    for (int i = threadIdx.x; i < WIDTH; i += blockDim.x) local[i] = nodal[rows[i] * batch + sample];
    __syncthreads();

    for (int i = threadIdx.x; i < USED; i += blockDim.x) {
        Real slope = 0;
        if (i < NODES) {
            for (int j = 0; j < WIDTH; ++j) slope += local[j] * form[j * NODES + i];
        }
        if (NEWTON) {
            for (int j = 0; j < NODES; ++j) slope += form[i * NODES + j] * local[j];
        }
        slopes[i] = slope;
    }
    __syncthreads();

    for (Index column = threadIdx.x; column < columns; column += blockDim.x) {
        Real total = 0;
#pragma unroll 3
        for (int i = 0; i < USED; ++i) total += slopes[i] * basis[rows[i] * columns + column];
        derivatives[(sample * entries + entry) * columns + column] = total;
    }
}
