// What generated code calls. Each function agrees with XLA at the edges, where C leaves the outcome open.
// WIDTH is the number of threads in a team. Without CUDA, emulator.h supplies what the first part does.
typedef signed char i8;
typedef short i16;
typedef int i32;
typedef long long i64;
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
#define LANES (WIDTH < 32 ? WIDTH : 32)
#define INLINE static __device__ __forceinline__

#ifdef __CUDACC__
extern __shared__ __align__(16) char shared[];
#define THREAD (threadIdx.x % WIDTH)
#define TEAM (WIDTH < 32 ? threadIdx.x / WIDTH : 0)  // narrow teams share a warp, which is then the block
#define RUN ((i64)blockIdx.x * (32 / LANES) + TEAM)
#define MEMBERS (~0u >> (32 - LANES) << TEAM * LANES)

INLINE void barrier() {
    if (WIDTH > 32) __syncthreads();
    else __syncwarp(MEMBERS);
}

INLINE bool warp_any(bool value) { return __any_sync(MEMBERS, value); }

INLINE u32 warp_max(u32 value) {
#if __CUDA_ARCH__ >= 800
    if (LANES == 32) return __reduce_max_sync(MEMBERS, value);
#endif
    for (u32 step = 1; step < LANES; step *= 2) value = max(value, __shfl_xor_sync(MEMBERS, value, step));
    return value;
}

INLINE u32 warp_sum(u32 value) {
#if __CUDA_ARCH__ >= 800
    if (LANES == 32) return __reduce_add_sync(MEMBERS, value);
#endif
    for (u32 step = 1; step < LANES; step *= 2) value += __shfl_xor_sync(MEMBERS, value, step);
    return value;
}
#endif

template <class T, class U> INLINE T bits_as(U value) {
    T result;
    memcpy(&result, &value, sizeof result);
    return result;
}

template <int BYTES> struct Words;
template <> struct Words<1> { typedef i8 Signed; typedef u8 Unsigned; };
template <> struct Words<2> { typedef i16 Signed; typedef u16 Unsigned; };
template <> struct Words<4> { typedef i32 Signed; typedef u32 Unsigned; };
template <> struct Words<8> { typedef i64 Signed; typedef u64 Unsigned; };
template <class T> using Signed = typename Words<sizeof(T)>::Signed;
template <class T> using Unsigned = typename Words<sizeof(T)>::Unsigned;
template <class T> constexpr bool IS_FLOAT = T(0.5) != T(0) && sizeof(T) > 1;
template <class T> constexpr bool IS_SIGNED = T(-1) < T(0);
template <class T> constexpr Unsigned<T> TOP_BIT = Unsigned<T>(1) << (8 * sizeof(T) - 1);

// A NaN wins, and -0 is less than 0.
template <class T> INLINE T greater(T a, T b) {
    if constexpr (IS_FLOAT<T>) return a != a || b != b ? a + b : fmax(a, b);
    else return a > b ? a : b;
}

template <class T> INLINE T lesser(T a, T b) {
    if constexpr (IS_FLOAT<T>) return a != a || b != b ? a + b : fmin(a, b);
    else return a < b ? a : b;
}

template <class T> INLINE T sign_of(T a) { return a > 0 ? T(1) : a < 0 ? T(-1) : a; }

template <class T> INLINE u32 clamped(T index, u32 most) {
    if constexpr (sizeof(T) == 8) return lesser(greater(index, T(0)), T(most));
    else return lesser((u32)greater(index, T(0)), most);
}

// By repeated squaring, in JAX's order.
template <int EXPONENT, class T> INLINE T power(T base) {
    T result = 1;
    for (int rest = EXPONENT; rest; rest /= 2, base *= base)
        if (rest % 2) result *= base;
    return result;
}

template <class T> INLINE T quotient(T a, T b) {
    return b == 0 ? T(-1) : IS_SIGNED<T> && b == T(-1) ? T(-(Unsigned<T>)a) : a / b;
}

template <class T> INLINE T remainder_of(T a, T b) { return b == 0 ? a : IS_SIGNED<T> && b == T(-1) ? 0 : a % b; }

template <class T> INLINE T shift_left(T a, T by) { return (Unsigned<T>)by < 8 * sizeof(T) ? (Unsigned<T>)a << by : 0; }

template <class T> INLINE T shift_right_logical(T a, T by) {
    return (Unsigned<T>)by < 8 * sizeof(T) ? (Unsigned<T>)a >> by : 0;
}

template <class T> INLINE T shift_right_arithmetic(T a, T by) {
    return (Signed<T>)a >> lesser((Unsigned<T>)by, Unsigned<T>(8 * sizeof(T) - 1));
}

template <class T> INLINE T ones_in(T a) { return __popcll((Unsigned<T>)a); }

template <class T> INLINE T leading_zeros(T a) { return __clzll((Unsigned<T>)a) - (64 - 8 * sizeof(T)); }

// It saturates, and NaN gives 0.
template <class T, class F> INLINE T truncated(F value) {
    const T least = IS_SIGNED<T> ? T(TOP_BIT<T>) : T(0), greatest = ~least;
    return value != value ? 0 : value <= F(least) ? least : value >= F(greatest) ? greatest : T(value);
}

// Unsigned words in the total order of the values: for floats from -NaN, through -0 and 0, to NaN.
template <class T> INLINE Unsigned<T> ordinal(T value) {
    const Unsigned<T> word = bits_as<Unsigned<T>>(value);
    if constexpr (IS_FLOAT<T>) return word & TOP_BIT<T> ? ~word : word | TOP_BIT<T>;
    else return IS_SIGNED<T> ? word ^ TOP_BIT<T> : word;
}

template <class T> INLINE T from_ordinal(Unsigned<T> word) {
    if constexpr (IS_FLOAT<T>) return bits_as<T, Unsigned<T>>(word & TOP_BIT<T> ? word ^ TOP_BIT<T> : ~word);
    else return IS_SIGNED<T> ? word ^ TOP_BIT<T> : word;
}

// Reductions over the lanes of a warp. Every lane gets the result.
template <class T> INLINE T warp_extreme(T value, Unsigned<T> flip) {
    Unsigned<T> word = value != value ? ~Unsigned<T>(0) : ordinal(value) ^ flip;
    if constexpr (sizeof(T) == 8) {
        const u32 high = warp_max(word >> 32);
        word = (u64)high << 32 | warp_max(word >> 32 == high ? (u32)word : 0);
    } else {
        word = warp_max(word);
    }
    return from_ordinal<T>(word ^ flip);
}

template <class T> INLINE T across_max(T value) { return warp_extreme(value, 0); }
template <class T> INLINE T across_min(T value) { return warp_extreme(value, ~Unsigned<T>(0)); }
template <class T> INLINE T across_add(T value) { return warp_sum(value); }
INLINE bool across_or(bool value) { return warp_any(value); }
INLINE bool across_and(bool value) { return !warp_any(!value); }

// Threefry-2x32 with 20 rounds (Salmon et al., 2011). The first of each pair of words is the high one.
INLINE u64 threefry(u64 key, u64 counter) {
    const u32 keys[] = {u32(key >> 32), u32(key), u32(key >> 32) ^ u32(key) ^ 0x1BD11BDA};
    const u32 rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
    u32 a = u32(counter >> 32) + keys[0], b = u32(counter) + keys[1];
#pragma unroll
    for (u32 round = 0; round < 20; ++round) {
        a += b;
        b = (b << rotations[round % 8] | b >> (32 - rotations[round % 8])) ^ a;
        if (round % 4 == 3) {
            const u32 injection = round / 4 + 1;
            a += keys[injection % 3];
            b += keys[(injection + 1) % 3] + injection;
        }
    }
    return (u64)a << 32 | b;
}

INLINE double inverse_erf(double x) { return erfinv(x); }

// The polynomials of Giles (2011), which XLA uses too, so that normal draws agree more closely than with erfinvf.
INLINE float inverse_erf(float x) {
    const float centre[] = {2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f, 0.00021858087f,
                            -0.00125372503f, -0.00417768164f, 0.246640727f,    1.50140941f};
    const float tails[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f, 0.00573950773f,
                           -0.0076224613f,   0.00943887047f,  1.00167406f,    2.83297682f};
    const float w = -log1p(-x * x), shifted = w < 5 ? w - 2.5f : sqrt(w) - 3;
    float sum = 0;
#pragma unroll
    for (int k = 0; k < 9; ++k) sum = fma(sum, shifted, w < 5 ? centre[k] : tails[k]);
    return fabs(x) == 1 ? x * w : x * sum;
}
