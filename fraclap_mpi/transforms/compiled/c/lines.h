/* Transforms along every axis but the last. Their entries are pairs already, whose lanes hold the
 * last axis's frequencies, so no transposition is needed. */
#pragma once
#include "openmp.h"
#include "passes.h"
#include "sine.h"

/* The transform along one axis, of lines with `count` entries to `length` frequencies. It is the
 * DST-I if `is_sine`, and otherwise the FFT of the Toeplitz product. */
typedef struct {
    int64_t count, length, is_sine, threads, capacity;
    const fft_plan *plans;    /* one, or those of `sine_transform` */
    const int64_t *positions; /* for `sine_transform` */
    pair *work;               /* three buffers of `capacity` pairs for each thread */
    double scale, shift;      /* of a sine transform's `multiplier` */
} axis_plan;

/* An array of pairs [outer][inner][entry], with strides in bytes. Entries make up a line. */
typedef struct {
    char *data;
    int64_t shape[3], stride[3];
} line_array;

/* The line with index `number` in each of `count` arrays, joined end to end. The pieces of such
 * a line come from different ranks. */
typedef struct {
    const line_array *pieces;
    int64_t count, number;
} split_line;

/* The largest number of a line's pieces that are prefetched. */
enum { MOST_PREFETCHED = 8 };

/* The calling thread's three work buffers, which lie one after the other. */
INLINE pair *thread_work(const axis_plan *axis) {
    return axis->work + 3 * axis->capacity * omp_get_thread_num();
}

/* The address of a line's first entry, where number = outer·shape[1] + inner. */
INLINE char *line_start(const line_array *lines, int64_t number) {
    const int64_t outer = number / lines->shape[1], inner = number % lines->shape[1];
    return lines->data + outer * lines->stride[0] + inner * lines->stride[1];
}

/* Whether there are gaps between the entries of a line. */
INLINE int is_strided(const line_array *lines) { return lines->stride[2] > (int64_t)sizeof(pair); }

/* Gather a line's pieces into a contiguous buffer (FORWARD), or scatter them back (BACKWARD). */
INLINE void copy_line(enum direction dir, split_line line, pair *buffer) {
    for (const line_array *piece = line.pieces; piece < line.pieces + line.count; piece++) {
        char *entry = line_start(piece, line.number);
        const int64_t step = piece->stride[2];
        for (int64_t left = piece->shape[2]; left--; entry += step, buffer++)
            if (dir == FORWARD) store(buffer, load((pair *)entry));
            else store((pair *)entry, load(buffer));
    }
}

/* Fill `regions` with a chain of what to prefetch during the `butterflies` butterflies of a line:
 * the first few pieces of the next line, and then that line's factors if there are any. */
INLINE void plan_prefetch(prefetcher *regions, split_line line, const line_array *factors,
                          int64_t butterflies) {
    const int64_t total = line.pieces->shape[0] * line.pieces->shape[1];
    const int64_t number = line.number + (line.number + 1 < total);
    const int64_t count = line.count < MOST_PREFETCHED ? line.count : MOST_PREFETCHED;
    int64_t bytes = factors ? factors->shape[2] * factors->stride[2] : 0;
    for (int64_t k = 0; k < count; k++) bytes += line.pieces[k].shape[2] * sizeof(pair);
    for (int64_t k = 0; k < count + !!factors; k++) {
        const line_array *lines = k < count ? line.pieces + k : factors;
        const int64_t stride = lines->stride[2];
        const int64_t step = is_strided(lines) ? stride : prefetch_step(bytes, butterflies);
        regions[k] = prefetcher_at(line_start(lines, number), lines->shape[2] * stride, step, 0);
        if (k) regions[k - 1].then = regions + k;
    }
}

/* The contiguous buffer that holds a line's spectrum during its transform. It is the spectrum's
 * own memory where that is contiguous. Otherwise it is `work`, which is filled before a backward
 * transform. A round trip stores no spectrum, and always uses `work`. */
INLINE pair *spectrum_buffer(enum direction dir, split_line spectrum, pair *work) {
    if (dir == ROUND_TRIP) return work;
    if (!is_strided(spectrum.pieces)) return (pair *)line_start(spectrum.pieces, spectrum.number);
    if (dir == BACKWARD) copy_line(FORWARD, spectrum, work);
    return work;
}

/* The DST-I of one line. `spectral` holds the spectra, or in a round trip the eigenvalues. */
INLINE void sine_line(enum direction dir, const axis_plan *axis, split_line line,
                      const line_array *spectral, pair *work, prefetcher *ahead) {
    const pair *eigenvalues = (pair *)line_start(spectral, line.number);
    const multiplier mult = {0, eigenvalues, (real)axis->scale, (real)axis->shift};
    const split_line spectrum = {spectral, 1, line.number};
    pair *values = spectrum_buffer(dir, spectrum, work), *scratch = work + axis->capacity;
    store(values, (pair){{0}, {0}});
    if (dir & FORWARD) copy_line(FORWARD, line, values + 1);
    sine_transform(dir, axis->plans, axis->positions, axis->length, values, scratch, &mult, ahead);
    if (dir & BACKWARD) copy_line(BACKWARD, line, values + 1);
    else if (values == work) copy_line(BACKWARD, spectrum, values);
}

/* Copy a line's spectrum to `work`, times its real factors, and return `work`. */
INLINE pair *scaled_spectrum(split_line spectrum, const line_array *factors, pair *work) {
    const multiplier mult = {(vec *)line_start(factors, spectrum.number), 0, 0, 0};
    const char *entry = line_start(spectrum.pieces, spectrum.number);
    for (int64_t k = 0; k < factors->shape[2]; k++, entry += spectrum.pieces->stride[2])
        store(work + k, multiplied(load((const pair *)entry), &mult, k, 1));
    return work;
}

/* The Toeplitz product's FFT of one line, whose real and imaginary parts are transformed as two
 * real lines. `spectral` and `factors` are as for `transform_lines`. */
INLINE void toeplitz_line(enum direction dir, const axis_plan *axis, split_line line,
                          const line_array *spectral, const line_array *factors, pair *work,
                          prefetcher *ahead) {
    const multiplier mult = {(vec *)line_start(spectral, line.number), 0, 0, 0};
    const int is_copied = line.count > 1;
    pair *buffer = is_copied ? work + axis->capacity : (pair *)line_start(line.pieces, line.number);
    const int64_t step = is_copied ? 2 : line.pieces->stride[2] / (int64_t)sizeof(vec);
    if (is_copied && dir & FORWARD) copy_line(FORWARD, line, buffer);
    for (int part = 0; part < 2; part++) {
        const split_line spectrum = {spectral + part, 1, line.number};
        const real_line entries = {(vec *)buffer + part, step, axis->count};
        pair *values = factors ? scaled_spectrum(spectrum, factors, work)
                               : spectrum_buffer(dir, spectrum, work);
        real_fft(dir, axis->plans, entries, values, &mult, ahead);
        if (dir == FORWARD && values == work) copy_line(BACKWARD, spectrum, values);
    }
    if (is_copied && dir & BACKWARD) copy_line(BACKWARD, line, buffer);
}

/* Entry point: transform all the lines that the `count` arrays in `pieces` make up, end to end.
 *
 * Forward, the spectra are written to `spectral`: two arrays, for the two parts of the pairs, or
 * one for a sine transform. Backward, they are read from there and destroyed, unless `factors` is
 * given: then a copy is multiplied by these and transformed. In a round trip, `spectral` holds the
 * multiplier, and the result replaces the lines. */
void transform_lines(const axis_plan *axis, int64_t dir, const line_array *pieces, int64_t count,
                     const line_array *spectral, const line_array *factors) {
    const int64_t butterflies = 2 * count_butterflies(dir, axis->plans);
#pragma omp parallel num_threads(axis->threads) if (axis->threads > 1)
    {
        pair *work = thread_work(axis);
#pragma omp for schedule(guided)
        for (int64_t k = 0; k < pieces->shape[0] * pieces->shape[1]; k++) {
            const split_line line = {pieces, count, k};
            prefetcher ahead[MOST_PREFETCHED + 1];
            plan_prefetch(ahead, line, dir == ROUND_TRIP ? spectral : factors, butterflies);
            if (axis->is_sine) sine_line(dir, axis, line, spectral, work, ahead);
            else toeplitz_line(dir, axis, line, spectral, factors, work, ahead);
        }
    }
}
