/* The mixed-radix FFT of one line, as the evaluation of a polynomial p(z) = Σ_j x_j·z^j at the
 * roots of z^length = ρ. The usual DFT has ρ = 1, and the Toeplitz product has ρ = i.
 *
 * A block of radix·span pairs holds p modulo z^(radix·span) − ρ, for that block's ρ. One pass
 * splits it into `radix` blocks, modulo z^span − w·exp(2πi·s/radix), where w^radix = ρ. So a whole
 * block has one set of twiddle factors, the powers of w. After the last pass the blocks are single
 * values, in a digit-reversed order that is never undone. `plans.py` makes the twiddle factors and
 * knows that order.
 *
 * The backward transform is not normalised: forward and then backward multiplies by the length. */
#pragma once
#include "butterflies.h"
#include "prefetch.h"

/* One level of the FFT, whose pass splits blocks of radix·span pairs into blocks of `span`. */
typedef struct {
    int64_t radix, span;
    const real *twiddles; /* w^a for 0 < a < radix, as [block][a − 1][cosine, sine] */
    const real *roots;    /* for `butterfly_odd`, or null for a radix with a butterfly of its own */
} fft_level;

/* An FFT of `length` points in `depth` levels, from the largest blocks to the smallest. */
typedef struct {
    int64_t length, depth;
    const fft_level *levels;
} fft_plan;

/* The diagonal matrix by which a round trip multiplies the spectrum. */
typedef struct {
    const vec *symbol;       /* a real factor for each frequency, which serves both parts */
    const pair *eigenvalues; /* or else, for the factors scale/(eigenvalue + shift) */
    real scale, shift;
} multiplier;

/* A round trip transforms forward, multiplies the spectrum, and transforms backward. */
enum direction { FORWARD = 1, BACKWARD = 2, ROUND_TRIP = FORWARD | BACKWARD };

/* Blocks of up to this many pairs stay in the first-level cache through their remaining passes. */
enum { CACHED_PAIRS = 16384 / sizeof(pair) };

/* Apply the twiddle factors: x_a ← w^a·x_a, with the cosines and sines of w^1, w^2, … in `w`. */
INLINE void twiddle(int radix, pair *x, const real *w) {
    UNROLLED for (int a = 1; a < radix; a++) x[a] = rotated(x[a], w[2 * a - 2], w[2 * a - 1]);
}

/* A butterfly with its twiddle factors: x_s ← Σ_a w^a·x_a·exp(2πi·a·s/radix). */
INLINE void forward_butterfly(int radix, pair *x, const real *w) {
    twiddle(radix, x, w);
    butterfly(x, radix);
}

/* `forward_butterfly` inverted, times the radix: x_a ← w^(−a)·Σ_s x_s·exp(−2πi·a·s/radix). */
INLINE void backward_butterfly(int radix, pair *x, const real *w) {
    UNROLLED for (int a = 0; a < radix; a++) x[a] = swapped(x[a]);
    butterfly(x, radix);
    twiddle(radix, x, w);
    UNROLLED for (int a = 0; a < radix; a++) x[a] = swapped(x[a]);
}

/* The value x times the multiplier's entry `index`. That entry is symbol[index] if `is_symbol`,
 * and otherwise scale/(eigenvalues[index] + shift), where each part has its own eigenvalue. */
INLINE pair multiplied(pair x, const multiplier *mult, int64_t index, int is_symbol) {
    if (is_symbol) return (pair){x.re * mult->symbol[index], x.im * mult->symbol[index]};
    const pair *value = mult->eigenvalues + index;
    return (pair){x.re * (mult->scale / (value->re + mult->shift)),
                  x.im * (mult->scale / (value->im + mult->shift))};
}

/* One forward or backward pass with a fixed radix, over `count` blocks from block `first` on.
 * In each block, butterfly j < span works on the entries j + a·span, a < radix. */
INLINE void radix_pass(int radix, int64_t span, enum direction dir, const fft_level *level,
                       pair *restrict data, int64_t first, int64_t count, prefetcher *ahead) {
    const real *restrict w = level->twiddles + 2 * (radix - 1) * first;
    for (data += first * radix * span; count--; data += radix * span, w += 2 * (radix - 1)) {
        for (int64_t j = 0; j < span; j++) {
            pair x[LARGEST_FIXED_RADIX];
            UNROLLED for (int a = 0; a < radix; a++) x[a] = load(data + a * span + j);
            dir == FORWARD ? forward_butterfly(radix, x, w) : backward_butterfly(radix, x, w);
            UNROLLED for (int a = 0; a < radix; a++) store(data + a * span + j, x[a]);
            prefetch_at_butterfly(ahead, radix, count * span + j);
        }
    }
}

/* One forward or backward pass with any odd radix, over `count` blocks from block `first` on.
 * It does what `radix_pass` does, but with loops over the radix, and without prefetching. */
static void odd_pass(enum direction dir, const fft_level *level, pair *data, int64_t first,
                     int64_t count) {
    const int64_t radix = level->radix, span = level->span;
    for (int64_t block = first; block < first + count; block++) {
        const real *w = level->twiddles + 2 * (radix - 1) * block;
        for (pair *line = data + block * radix * span, *end = line + span; line < end; line++) {
            pair x[LARGEST_RADIX];
            x[0] = dir == FORWARD ? load(line) : swapped(load(line));
            for (int64_t a = 1; a < radix; a++) {
                x[a] = load(line + a * span);
                x[a] = dir == FORWARD ? rotated(x[a], w[2 * a - 2], w[2 * a - 1]) : swapped(x[a]);
            }
            butterfly_odd(x, radix, level->roots);
            for (int64_t a = 0; a < radix; a++) {
                if (a && dir == BACKWARD) x[a] = rotated(x[a], w[2 * a - 2], w[2 * a - 1]);
                store(line + a * span, dir == FORWARD ? x[a] : swapped(x[a]));
            }
        }
    }
}

/* Call `radix_pass` with the level's radix as a constant. The commonest spans, which are those of
 * the last levels' radix, become constants too. That saves the registers for their addresses. */
INLINE void dispatch_pass(enum direction dir, const fft_level *level, pair *data, int64_t first,
                          int64_t count, prefetcher *ahead) {
    enum { LAST = BYTES == 64 ? 8 : 4 }; /* as `plans.py` chooses it */
    if (level->radix == LAST && level->span == 1)
        radix_pass(LAST, 1, dir, level, data, first, count, ahead);
    else if (level->radix == LAST && level->span == LAST)
        radix_pass(LAST, LAST, dir, level, data, first, count, ahead);
    else if (level->radix == 4 && level->span == 16)
        radix_pass(4, 16, dir, level, data, first, count, ahead);
    else if (level->radix == LAST && level->span == 64)
        radix_pass(LAST, 64, dir, level, data, first, count, ahead);
    else WITH_RADIX(level->radix, radix_pass, level->span, dir, level, data, first, count, ahead)
}

/* One forward or backward pass of any level, over `count` blocks from block `first` on. */
static void pass(enum direction dir, const fft_level *level, pair *data, int64_t first,
                 int64_t count, prefetcher *ahead) {
    if (level->roots) odd_pass(dir, level, data, first, count);
    else if (dir == FORWARD) dispatch_pass(FORWARD, level, data, first, count, ahead);
    else dispatch_pass(BACKWARD, level, data, first, count, ahead);
}

/* The last forward pass, the multiplication and the first backward pass, fused so that the values
 * stay in registers. It covers `count` blocks of `radix` pairs, from block `first` on. */
INLINE void fused_pass(int radix, int is_symbol, const fft_level *level, pair *restrict data,
                       int64_t first, int64_t count, const multiplier *shared, prefetcher *ahead) {
    const real *restrict w = level->twiddles + 2 * (radix - 1) * first;
    const multiplier mult = *shared;
    for (int64_t index = first * radix; count--; index += radix, w += 2 * (radix - 1)) {
        pair x[LARGEST_FIXED_RADIX];
        UNROLLED for (int a = 0; a < radix; a++) x[a] = load(data + index + a);
        forward_butterfly(radix, x, w);
        UNROLLED for (int a = 0; a < radix; a++)
            x[a] = multiplied(x[a], &mult, index + a, is_symbol);
        backward_butterfly(radix, x, w);
        UNROLLED for (int a = 0; a < radix; a++) store(data + index + a, x[a]);
        prefetch_at_butterfly(ahead, radix, count);
    }
}

/* The middle of a round trip, for any radix: take `count` blocks of the last level, from block
 * `first` on, forward, multiply their values, and take them backward. */
static void last_level_round_trip(const fft_level *level, pair *data, int64_t first, int64_t count,
                                  const multiplier *mult, prefetcher *ahead) {
    if (level->roots) {
        odd_pass(FORWARD, level, data, first, count);
        for (int64_t index = first * level->radix; index < (first + count) * level->radix; index++)
            store(data + index, multiplied(load(data + index), mult, index, mult->symbol != 0));
        odd_pass(BACKWARD, level, data, first, count);
    } else if (mult->symbol) {
        WITH_RADIX(level->radix, fused_pass, 1, level, data, first, count, mult, ahead)
    } else {
        WITH_RADIX(level->radix, fused_pass, 0, level, data, first, count, mult, ahead)
    }
}

/* The complex FFT in place, from level `depth` down, over `count` of that level's blocks from block
 * `first` on. Depth 0 with the one block 0 is a whole transform. The recursion is depth first, on
 * batches of blocks that fit the cache. Only a round trip uses `mult`. */
static void fft_levels(enum direction dir, const fft_plan *plan, int64_t depth, pair *data,
                       int64_t first, int64_t count, const multiplier *mult, prefetcher *ahead) {
    if (depth == plan->depth) return;
    const fft_level *level = plan->levels + depth;
    const int64_t size = level->radix * level->span;
    const int64_t batch = size < CACHED_PAIRS ? CACHED_PAIRS / size : 1;
    for (int64_t end = first + count; first < end; first += batch) {
        count = end - first < batch ? end - first : batch;
        if (level->span == 1 && dir == ROUND_TRIP) {
            last_level_round_trip(level, data, first, count, mult, ahead);
            continue;
        }
        if (dir & FORWARD) pass(FORWARD, level, data, first, count, ahead);
        fft_levels(dir, plan, depth + 1, data, first * level->radix, count * level->radix, mult,
                   ahead);
        if (dir & BACKWARD) pass(BACKWARD, level, data, first, count, ahead);
    }
}

/* A real line of `count` vectors that lie `step` vectors apart. Beyond them it counts as zero. */
typedef struct {
    vec *data;
    int64_t step, count;
} real_line;

/* The first forward pass, which reads a real line, fills it with zeros up to the FFT's length, and
 * writes to `data`. The butterflies j < unpadded meet none of the padding. */
INLINE void first_pass(int radix, const fft_level *level, real_line from, pair *restrict data) {
    const int64_t span = level->span, unpadded = from.count - (radix - 1) * span;
    const real *restrict w = level->twiddles;
    for (int64_t j = 0; j < span; j++) {
        pair x[LARGEST_FIXED_RADIX];
        const vec *entry = from.data + j * from.step;
        if (__builtin_expect(j < unpadded, 1)) {
            UNROLLED for (int a = 0; a < radix; a++) x[a].re = entry[a * span * from.step];
        } else {
            UNROLLED for (int a = 0; a < radix; a++)
                x[a].re = a * span + j < from.count ? entry[a * span * from.step] : (vec){0};
        }
        /* x + (−0) = x exactly, so the compiler can drop these additions. With +0 it could not. */
        x[0].im = -(vec){0};
        UNROLLED for (int a = 1; a < radix; a++)
            x[a] = (pair){x[a].re * w[2 * a - 2], x[a].re * w[2 * a - 1]};
        butterfly(x, radix);
        UNROLLED for (int a = 0; a < radix; a++) store(data + a * span + j, x[a]);
    }
}

/* The last backward pass, which reads `data` and writes the real parts of the result to a line.
 * Entries beyond the end of the line are dropped. */
INLINE void last_pass(int radix, const fft_level *level, real_line to, const pair *restrict data) {
    const int64_t span = level->span, unpadded = to.count - (radix - 1) * span;
    const real *restrict w = level->twiddles;
    for (int64_t j = 0; j < span; j++) {
        pair x[LARGEST_FIXED_RADIX];
        vec *entry = to.data + j * to.step;
        UNROLLED for (int a = 0; a < radix; a++) x[a] = load(data + a * span + j);
        backward_butterfly(radix, x, w);
        if (__builtin_expect(j < unpadded, 1)) {
            UNROLLED for (int a = 0; a < radix; a++) entry[a * span * to.step] = x[a].re;
        } else {
            UNROLLED for (int a = 0; a < radix; a++)
                if (a * span + j < to.count) entry[a * span * to.step] = x[a].re;
        }
    }
}

/* The FFT of a real line x. Forward, `data` receives the values Σ_j x_j·z_k^j at the roots z_k.
 * Backward, the line receives x_j = Re Σ_k data_k·z_k^(−j), and `data` is overwritten.
 * The plan must have at least two levels, and a first radix with a butterfly of its own. */
static void real_fft(enum direction dir, const fft_plan *plan, real_line line, pair *data,
                     const multiplier *mult, prefetcher *ahead) {
    if (dir & FORWARD) WITH_RADIX(plan->levels->radix, first_pass, plan->levels, line, data)
    fft_levels(dir, plan, 1, data, 0, plan->levels->radix, mult, ahead);
    if (dir & BACKWARD) WITH_RADIX(plan->levels->radix, last_pass, plan->levels, line, data)
}

/* The work over which one FFT spreads its prefetching, in points: its length times its passes.
 * For a real line the outermost level is left out, since that is limited by memory already. */
static int64_t points_of_work(enum direction dir, const fft_plan *plan, int is_real_line) {
    const int64_t levels = plan->depth - is_real_line;
    return plan->length * (dir == ROUND_TRIP ? 2 * levels - 1 : levels);
}
