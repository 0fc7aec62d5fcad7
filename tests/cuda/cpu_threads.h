// Runs CUDA kernels on the CPU. Each thread of a block is a fiber that yields at __syncthreads.
// Warp intrinsics are not modelled.
#include <ucontext.h>

#include <functional>
#include <string>
#include <utility>
#include <vector>

#define __global__
#define __shared__ static

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim;

static ucontext_t scheduler;
static std::vector<ucontext_t> fibers;
static std::vector<char> finished;
static std::function<void()> body;

static void __syncthreads() { swapcontext(&fibers[threadIdx.x], &scheduler); }

static void run_fiber() {
    body();
    finished[threadIdx.x] = 1;
}

// Returns 1 if some threads of a block ended while others waited at a barrier.
static int run_grid(unsigned blocks, unsigned threads, bool backwards) {
    constexpr size_t STACK = 1 << 15;
    static std::vector<char> stacks;
    stacks.resize(STACK * threads);
    fibers.resize(threads);
    for (auto& fiber : fibers) getcontext(&fiber);
    blockDim.x = threads;
    for (unsigned b = 0; b < blocks; ++b) {
        blockIdx.x = backwards ? blocks - 1 - b : b;
        finished.assign(threads, 0);
        for (unsigned t = 0; t < threads; ++t) {
            fibers[t].uc_stack = {&stacks[STACK * t], 0, STACK};
            fibers[t].uc_link = &scheduler;
            makecontext(&fibers[t], run_fiber, 0);
        }
        for (unsigned ended = 0; ended < threads;) {
            for (unsigned t = 0; t < threads; ++t) {
                threadIdx.x = backwards ? threads - 1 - t : t;
                swapcontext(&scheduler, &fibers[threadIdx.x]);
                ended += finished[threadIdx.x];
            }
            if (ended != 0 && ended != threads) return 1;
        }
    }
    return 0;
}

template <typename T> struct Name;
template <> struct Name<double> { static std::string get() { return "float64"; } };
template <> struct Name<float> { static std::string get() { return "float32"; } };
template <> struct Name<long long> { static std::string get() { return "int64"; } };
template <> struct Name<int> { static std::string get() { return "int32"; } };
template <typename T> struct Name<const T> : Name<T> {};
template <typename T> struct Name<T*> { static std::string get() { return Name<T>::get() + "*"; } };

// The parameter types as the compiler sees them, for checking a launch's arguments.
template <typename... Arguments>
static std::string signature(void (*)(Arguments...)) { return ((Name<Arguments>::get() + " ") + ...); }

template <typename... Arguments, size_t... I>
static void call(void (*kernel)(Arguments...), void** values, std::index_sequence<I...>) {
    kernel(*static_cast<Arguments*>(values[I])...);
}

template <typename... Arguments>
static int launch(void (*kernel)(Arguments...), unsigned blocks, unsigned threads, int backwards, void** values) {
    body = [=] { call(kernel, values, std::index_sequence_for<Arguments...>{}); };
    return run_grid(blocks, threads, backwards);
}
