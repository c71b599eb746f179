/* Transforms along every axis but the last. Their entries are pairs already, whose lanes hold the
 * last axis's frequencies, so no transposition is needed. */
#pragma once
#include "interpolated_sine.h"
#include "openmp.h"
#include "passes.h"
#include "sine.h"

/* The transforms along an axis: the FFT of the Toeplitz product, and the DST-I in two ways. */
enum transform { FFT, SINE, INTERPOLATED_SINE };

/* The transform along one axis, of lines with `count` entries to `length` frequencies. */
typedef struct {
    int64_t count, length, transform, threads, capacity;
    const fft_plan *plans;    /* one, or those of `sine_transform` */
    const int64_t *positions; /* for `sine_transform` */
    pair *work;               /* three buffers of `capacity` pairs for each thread */
    double scale, shift;      /* of a sine transform's `multiplier` */
    const sine_interpolation *interpolation; /* for INTERPOLATED_SINE */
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

/* Have a cursor prefetch `bytes` bytes of each entry of a line, from `offset` bytes into it on. */
INLINE void add_line(prefetcher *ahead, const line_array *lines, int64_t number, int64_t offset,
                     int64_t bytes) {
    if (!lines->data) return;
    add_items(ahead, line_start(lines, number) + offset, lines->shape[2], bytes, lines->stride[2]);
}

/* Set a cursor to prefetch the line after this one. The other arguments are `transform_lines`'. */
INLINE void aim_at_next_line(prefetcher *ahead, enum direction dir, const axis_plan *axis,
                             split_line line, const line_array *spectral,
                             const line_array *factors) {
    const int64_t next = line.number + 1, is_fft = axis->transform == FFT;
    int64_t first_part = 0, parts = 2;
    clear_regions(ahead);
    if (next == line.pieces->shape[0] * line.pieces->shape[1]) return;
    if (factors) add_line(ahead, factors, next, 0, sizeof(vec));
    if (is_fft && dir != ROUND_TRIP) {
        first_part = !spectral[0].data, parts = !!spectral[0].data + !!spectral[1].data;
        add_line(ahead, spectral + 1, next, 0, sizeof(pair));
    }
    add_line(ahead, spectral, next, 0, sizeof(pair));
    for (int64_t k = line.count; k--;)
        add_line(ahead, line.pieces + k, next, first_part * sizeof(vec), parts * sizeof(vec));
    spread_over(ahead, parts * points_of_work(dir, axis->plans, is_fft));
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

/* The axis's DST-I of a contiguous line in place, with two of its work buffers as `scratch`. */
INLINE void sine_along(enum direction dir, const axis_plan *axis, pair *values, pair *scratch,
                       const multiplier *mult, prefetcher *ahead) {
    if (axis->transform == INTERPOLATED_SINE)
        interpolated_sine_transform(dir, axis->plans, axis->positions, axis->interpolation, values,
                                    scratch, mult, ahead);
    else
        sine_transform(dir, axis->plans, axis->positions, axis->length, values, scratch, mult,
                       ahead);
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
    sine_along(dir, axis, values, scratch, &mult, ahead);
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
    const int is_round_trip = dir == ROUND_TRIP, is_copied = line.count > 1;
    const int skips_part = !is_round_trip && !(spectral[0].data && spectral[1].data);
    const multiplier mult = {is_round_trip ? (vec *)line_start(spectral, line.number) : 0, 0, 0, 0};
    pair *buffer = is_copied ? work + axis->capacity : (pair *)line_start(line.pieces, line.number);
    const int64_t step = is_copied ? 2 : line.pieces->stride[2] / (int64_t)sizeof(vec);
    if (is_copied && (dir & FORWARD || skips_part)) copy_line(FORWARD, line, buffer);
    for (int part = 0; part < 2; part++) {
        if (skips_part && !spectral[part].data) continue;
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
 * multiplier, and the result replaces the lines. A part whose array has no data is left alone. */
void transform_lines(const axis_plan *axis, int64_t dir, const line_array *pieces, int64_t count,
                     const line_array *spectral, const line_array *factors) {
#pragma omp parallel num_threads(axis->threads) if (axis->threads > 1)
    {
        pair *work = thread_work(axis);
#pragma omp for schedule(guided)
        for (int64_t k = 0; k < pieces->shape[0] * pieces->shape[1]; k++) {
            const split_line line = {pieces, count, k};
            prefetcher ahead;
            aim_at_next_line(&ahead, dir, axis, line, spectral, factors);
            if (axis->transform != FFT) sine_line(dir, axis, line, spectral, work, &ahead);
            else toeplitz_line(dir, axis, line, spectral, factors, work, &ahead);
        }
    }
}
