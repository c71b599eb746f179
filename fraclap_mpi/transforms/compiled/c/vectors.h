/* SIMD vectors, complex arithmetic on them, and their transposition.
 *
 * The kernel is built once for each REAL, float or double, and each vector width in BYTES.
 * Every lane of a vector belongs to a different line of data, so butterflies need no shuffles. */
#pragma once
#include <stdint.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

/* Inlining is forced, so that constant arguments such as a radix give specialised code. */
#define INLINE static inline __attribute__((always_inline))

/* Unrolls the loop that follows. Given GCC's pragma, clang would unroll before it knows the loop's
 * length, and leave the vectors in memory. scripts/check-kernel defines UNROLLED as empty, to
 * compile sooner. */
#ifndef UNROLLED
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#endif

typedef REAL real;
typedef real vec __attribute__((vector_size(BYTES), may_alias));
enum { LANES = BYTES / sizeof(real) };

/* A vector of integers that have the size of a `real`, as GCC's shuffle requires. */
typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) lane_index;
typedef lane_index lane_indices __attribute__((vector_size(BYTES)));

/* Two vectors: a complex number in each lane, or in a sine transform two real numbers. */
typedef struct {
    vec re, im;
} pair;

/* Read a pair from memory, as two vectors rather than as one block of bytes. */
INLINE pair load(const pair *from) { return (pair){from->re, from->im}; }
/* Write a pair to memory, as two vectors rather than as one block of bytes. */
INLINE void store(pair *to, pair x) { to->re = x.re, to->im = x.im; }
/* The sum a + b. */
INLINE pair add(pair a, pair b) { return (pair){a.re + b.re, a.im + b.im}; }
/* The difference a − b. */
INLINE pair sub(pair a, pair b) { return (pair){a.re - b.re, a.im - b.im}; }
/* The sum a + i·b. */
INLINE pair add_i(pair a, pair b) { return (pair){a.re - b.im, a.im + b.re}; }
/* The difference a − i·b. */
INLINE pair sub_i(pair a, pair b) { return (pair){a.re + b.im, a.im - b.re}; }
/* The product factor·a with a real number. */
INLINE pair scaled(pair a, real factor) { return (pair){a.re * factor, a.im * factor}; }
/* The pair with its real and imaginary parts exchanged, which is i·conj(a). */
INLINE pair swapped(pair a) { return (pair){a.im, a.re}; }

/* The product a·(cosine + i·sine). */
INLINE pair rotated(pair a, real cosine, real sine) {
    return (pair){a.re * cosine - a.im * sine, a.re * sine + a.im * cosine};
}

/* Processors shuffle fastest within a segment of 16 bytes, which holds this many lanes. */
enum { SEGMENT = 16 / sizeof(real) };

/* The lane of two concatenated vectors (a, b) that goes to `lane` in `shuffled`. */
INLINE int source_lane(int lane, int distance, int upper) {
    if (distance < SEGMENT)
        return lane % 2 * LANES + lane / SEGMENT * SEGMENT + (lane % SEGMENT + upper * SEGMENT) / 2;
    return (lane & distance ? LANES + lane - distance : lane) + upper * distance;
}

/* One of the two results (`upper` is 0 or 1) of a step of `transpose` on the rows a and b, which
 * lie `distance` apart. Below SEGMENT, the step interleaves the lower or the upper halves of the
 * rows' segments. From there on, it interleaves their even or odd blocks of `distance` lanes. */
INLINE vec shuffled(vec a, vec b, int distance, int upper) {
#ifdef __clang__
    vec result;
    UNROLLED for (int lane = 0; lane < LANES; lane++) {
        const int source = source_lane(lane, distance, upper);
        result[lane] = (source < LANES ? a : b)[source % LANES];
    }
    return result;
#else
    lane_indices sources = {0};
    UNROLLED for (int k = 0; k < LANES; k++) sources[k] = source_lane(k, distance, upper);
    return __builtin_shuffle(a, b, sources);
#endif
}

/* One step of `transpose`: shuffle every two rows whose indices differ in the bit `distance`. */
INLINE void transpose_step(vec *rows, int distance) {
    UNROLLED for (int row = 0; row < LANES; row++) {
        if (row & distance) continue;
        const vec a = rows[row], b = rows[row + distance];
        rows[row] = shuffled(a, b, distance, 0);
        rows[row + distance] = shuffled(a, b, distance, 1);
    }
}

/* Transpose a LANES × LANES matrix in place: rows[j][k] ↔ rows[k][j]. The SEGMENT × SEGMENT blocks
 * are transposed first. Then ever larger blocks are swapped across the diagonal. */
INLINE void transpose(vec *rows) {
    UNROLLED for (int size = SEGMENT / 2; size; size /= 2) transpose_step(rows, size);
    UNROLLED for (int size = SEGMENT; size < LANES; size *= 2) transpose_step(rows, size);
}

/* A non-temporal store, which bypasses the cache. It suits data that would be evicted unread. */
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

/* A store fence, which makes this thread's non-temporal stores visible before any later store. */
INLINE void finish_streaming(void) {
#ifdef __SSE2__
    _mm_sfence();
#endif
}
