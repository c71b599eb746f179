/* The kernel is built once for each REAL, float or double, and each vector width in BYTES.
 * Every lane of a vector belongs to another line, so the butterflies need no shuffles. */
#include <stdint.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#ifndef UNROLLED /* which checks leave out, to compile sooner */
#define UNROLLED _Pragma("GCC unroll 16")
#endif
enum { LANES = BYTES / sizeof(REAL) };

typedef REAL real;
typedef real vec __attribute__((vector_size(BYTES), may_alias));
typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) lane_number;
typedef lane_number lane_numbers __attribute__((vector_size(BYTES)));

/* A complex number in each lane, or two real ones. */
typedef struct {
    vec re, im;
} pair;

INLINE pair get(const pair *from) { return (pair){from->re, from->im}; }
INLINE void put(pair *to, pair x) { to->re = x.re, to->im = x.im; }
INLINE pair add(pair a, pair b) { return (pair){a.re + b.re, a.im + b.im}; }
INLINE pair sub(pair a, pair b) { return (pair){a.re - b.re, a.im - b.im}; }
INLINE pair scaled(pair a, real factor) { return (pair){a.re * factor, a.im * factor}; }
INLINE pair swapped(pair a) { return (pair){a.im, a.re}; }

/* a + i·b and a − i·b */
INLINE pair add_i(pair a, pair b) { return (pair){a.re - b.im, a.im + b.re}; }
INLINE pair sub_i(pair a, pair b) { return (pair){a.re + b.im, a.im - b.re}; }

INLINE pair turned(pair a, real cosine, real sine) {
    return (pair){a.re * cosine - a.im * sine, a.re * sine + a.im * cosine};
}

/* A vector whose lanes are chosen by a formula in `lane`, from those of a and then b. */
#ifdef __clang__
#define MIXED(a, b, choice) ({ \
    vec mixed; \
    UNROLLED for (int lane = 0; lane < LANES; lane++) \
        mixed[lane] = ((choice) < LANES ? a : b)[(choice) % LANES]; \
    mixed; })
#else
#define MIXED(a, b, choice) ({ \
    lane_numbers chosen = {0}; \
    UNROLLED for (int lane = 0; lane < LANES; lane++) chosen[lane] = (choice); \
    __builtin_shuffle(a, b, chosen); })
#endif

/* A square of LANES vectors. Processors interleave best within 16 bytes, so squares of that size
 * come first. Then ever larger blocks swap across the diagonal. */
INLINE void transpose(vec *rows) {
    enum { SMALL = 16 / sizeof(real) };
#define INTERLEAVED (lane % 2 * LANES + lane / SMALL * SMALL + lane % SMALL / 2)
    UNROLLED for (int size = SMALL / 2; size; size /= 2) {
        UNROLLED for (int row = 0; row < LANES; row++) {
            if (row & size) continue;
            const vec a = rows[row], b = rows[row + size];
            rows[row] = MIXED(a, b, INTERLEAVED);
            rows[row + size] = MIXED(a, b, INTERLEAVED + SMALL / 2);
        }
    }
    UNROLLED for (int size = SMALL; size < LANES; size *= 2) {
        UNROLLED for (int row = 0; row < LANES; row++) {
            if (row & size) continue;
            const vec a = rows[row], b = rows[row + size];
            rows[row] = MIXED(a, b, lane & size ? LANES + lane - size : lane);
            rows[row + size] = MIXED(a, b, lane & size ? LANES + lane : lane + size);
        }
    }
}

/* A store that passes by the cache, for data that will not be needed before it is evicted. */
INLINE void stream(vec *to, vec x) {
#if BYTES == 64 && defined __AVX512F__
    _mm512_stream_si512((void *)to, (__m512i)x);
#elif BYTES == 32 && defined __AVX__
    _mm256_stream_si256((void *)to, (__m256i)x);
#elif BYTES == 16 && defined __SSE2__
    _mm_stream_si128((void *)to, (__m128i)x);
#else
    *to = x;
#endif
}

INLINE void finish_streaming(void) {
#ifdef __SSE2__
    _mm_sfence();
#endif
}
