// CUDA's part of prelude.h, for a CPU. A team's threads are fibres, and each runs on until it has to wait.
// They take turns forwards in even runs and backwards in odd ones, so that a missing barrier gives a wrong answer.
#include <cmath>
#include <cstring>
#include <setjmp.h>
#include <ucontext.h>
#include <vector>

using std::acos, std::acosh, std::asin, std::asinh, std::atan, std::atan2, std::atanh, std::cbrt, std::ceil, std::cos,
    std::cosh, std::erf, std::erfc, std::exp, std::exp2, std::expm1, std::fabs, std::floor, std::fma, std::fmod,
    std::isfinite, std::lgamma, std::log, std::log1p, std::log2, std::nextafter, std::pow, std::rint, std::round,
    std::sin, std::sinh, std::sqrt, std::tan, std::tanh;

#define __device__
#define __global__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __popcll __builtin_popcountll
#define __clzll(word) ((word) ? __builtin_clzll(word) : 64)
#define fmax(a, b) ((a) > (b) || ((a) == (b) && std::signbit(b)) ? (a) : (b))
#define fmin(a, b) ((a) < (b) || ((a) == (b) && std::signbit(a)) ? (a) : (b))
#define rsqrt(x) (1 / sqrt(x))

static double erfinv(double y) {
    const double size = fabs(y);
    if (!(size < 1)) return size == 1 ? y * INFINITY : NAN;
    double x = 0;  // Newton's method rises to the root, since erf is concave
    for (int k = 0; k < 60; ++k)
        x += (size < 0.5 ? size - erf(x) : erfc(x) - (1 - size)) * exp(x * x) * sqrt(M_PI) / 2;
    return std::copysign(x, y);
}

enum Wait { FOR_WARP, FOR_TEAM, ENDED };

struct Emulation {
    void** buffers;
    long long run, runs;
    unsigned thread, offered[WIDTH], seen[WIDTH];
    char* shared_memory;
    Wait wait;
    jmp_buf scheduler, fibres[WIDTH];
};

static thread_local Emulation* emulation;
#define THREAD emulation->thread
#define TEAM 0
#define RUN emulation->run
#define shared emulation->shared_memory

static __attribute__((noinline)) void yield(Wait wait) {
    emulation->wait = wait;
    if (!_setjmp(emulation->fibres[THREAD])) _longjmp(emulation->scheduler, 1);
}

static void barrier() { yield(FOR_TEAM); }

template <class Combine> static unsigned over_warp(unsigned value, Combine combine) {
    emulation->offered[THREAD] = value;
    yield(FOR_WARP);
    const unsigned* lanes = emulation->seen + THREAD / 32 * 32;
    value = lanes[0];
    for (int lane = 1; lane < WIDTH && lane < 32; ++lane) value = combine(value, lanes[lane]);
    return value;
}

static unsigned warp_max(unsigned value) { return over_warp(value, [](unsigned a, unsigned b) { return a > b ? a : b; }); }
static unsigned warp_sum(unsigned value) { return over_warp(value, [](unsigned a, unsigned b) { return a + b; }); }
static bool warp_any(bool value) { return warp_max(value); }

static void call_kernel(void** buffers, long long runs);

static void fibre() {
    for (;;) {
        yield(ENDED);
        call_kernel(emulation->buffers, emulation->runs);
    }
}

static __attribute__((noinline)) void begin(ucontext_t* context) {
    if (!_setjmp(emulation->scheduler)) setcontext(context);
}

static __attribute__((noinline)) void resume(unsigned thread) {
    THREAD = thread;
    if (!_setjmp(emulation->scheduler)) _longjmp(emulation->fibres[thread], 1);
}

// A warp goes on through its own exchanges, up to the team's next barrier, before another begins.
static void run_team() {
    const unsigned lanes = WIDTH < 32 ? WIDTH : 32;
    do {
        for (unsigned first = 0; first < WIDTH; first += lanes) {
            do {
                for (unsigned turn = first; turn < first + lanes; ++turn) resume(RUN % 2 ? WIDTH - 1 - turn : turn);
                memcpy(emulation->seen, emulation->offered, sizeof emulation->seen);
            } while (emulation->wait == FOR_WARP);
        }
    } while (emulation->wait != ENDED);
}

extern "C" void emulate(void** buffers, long long runs, long long shared_bytes, char* stacks, long long stack_bytes) {
    std::vector<char> memory(shared_bytes);
    std::vector<Emulation> own(1);
    std::vector<ucontext_t> contexts(WIDTH);
    emulation = own.data();
    emulation->buffers = buffers;
    emulation->runs = runs;
    shared = memory.data();
    for (THREAD = 0; THREAD < WIDTH; ++THREAD) {
        ucontext_t* context = &contexts[THREAD];
        getcontext(context);
        context->uc_stack.ss_sp = stacks + THREAD * stack_bytes;
        context->uc_stack.ss_size = stack_bytes;
        makecontext(context, fibre, 0);
        begin(context);
    }
    for (RUN = 0; RUN < runs; ++RUN) {
        memory.assign(shared_bytes, 0xFF);  // as NaN, what is read before it is written shows
        run_team();
    }
}
