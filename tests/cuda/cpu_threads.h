// Runs CUDA kernels on the CPU. Each thread of a block is a fiber that yields at __syncthreads.
// Warp intrinsics are not modelled. Only C headers are used, since those of C++ take most of a build's time.
#include <setjmp.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __shared__ static

static float sqrt(float x) { return __builtin_sqrtf(x); }
static double sqrt(double x) { return __builtin_sqrt(x); }
static float fabs(float x) { return __builtin_fabsf(x); }
static double fabs(double x) { return __builtin_fabs(x); }

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

namespace cpu {

constexpr unsigned MOST = 1024, STACK = 1 << 15;
static char stacks[MOST][STACK];
static jmp_buf scheduler, fibers[MOST];  // A jump needs no system call, as swapcontext does.
static unsigned started, ended;
static void (*body)(void**);
static void** arguments;

static void yield() {
    if (!_setjmp(fibers[threadIdx.x])) _longjmp(scheduler, 1);
}

static void run_fiber() {
    for (;;) {
        yield();
        body(arguments);
        ++ended;
    }
}

static void start(unsigned thread) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK};
    makecontext(&context, run_fiber, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread], 1);
}

// Returns 1 if some threads of a block ended while others waited at a barrier.
static int run_grid(unsigned blocks, unsigned threads, bool backwards) {
    while (started < threads) start(started++);
    gridDim.x = blocks;
    blockDim.x = threads;
    for (unsigned b = 0; b < blocks; ++b) {
        blockIdx.x = backwards ? blocks - 1 - b : b;
        for (ended = 0; ended == 0;) {
            for (unsigned t = 0; t < threads; ++t) resume(backwards ? threads - 1 - t : t);
        }
        if (ended != threads) {
            started = 0;
            return 1;
        }
    }
    return 0;
}

static const char* name(double*) { return "float64 "; }
static const char* name(float*) { return "float32 "; }
static const char* name(long long*) { return "int64 "; }
static const char* name(const double* const*) { return "float64* "; }
static const char* name(const float* const*) { return "float32* "; }
static const char* name(const long long* const*) { return "int64* "; }

// The parameter types as the compiler sees them, for checking a launch's arguments.
template <typename... Arguments>
static void describe(void (*)(Arguments...), char* text) {
    (__builtin_strcat(text, name(static_cast<Arguments*>(nullptr))), ...);
}

template <typename... Arguments>
static void call(void (*kernel)(Arguments...), void** values) {
    struct InOrder {
        InOrder(void (*function)(Arguments...), Arguments... given) { function(given...); }
    };
    InOrder{kernel, *static_cast<Arguments*>(*values++)...};
}

}  // namespace cpu

static void __syncthreads() { cpu::yield(); }

#define EXPORT(...)                                                                            \
    extern "C" void describe(char* text) { cpu::describe(__VA_ARGS__, text); }                 \
    extern "C" int launch(unsigned blocks, unsigned threads, int backwards, void** values) {   \
        cpu::body = [](void** own) { cpu::call(__VA_ARGS__, own); };                           \
        cpu::arguments = values;                                                               \
        return cpu::run_grid(blocks, threads, backwards);                                      \
    }
