/* The transform along the last axis, whose lines are the contiguous rows of a field.
 *
 * One transposition turns a group of LANES rows into one line of vectors, with a row in each lane.
 * After the transform, another turns the spectra into the tiles [block][row]. A block is a group
 * of frequencies, and a tile is one pair, with those frequencies of one row in its lanes. */
#pragma once
#include <string.h>

#include "lines.h"
#include "passes.h"
#include "sine.h"

/* The `count` rows of a rank's part of a field. The forward transform reads weight·source, and the
 * backward one writes target = weight·result + diagonal·source. The weight is given as `mask` or as
 * `weight`, or is 1 if both are null. A null `diagonal` is 0. */
typedef struct {
    int64_t count;
    const double *source;
    double *target;
    const uint8_t *mask;
    const double *weight, *diagonal;
} field_rows;

/* The rows pass through a buffer in the first-level cache, this many columns at a time. */
enum { COLUMNS = 128 };

/* Vectorises the loop that follows, although its `target` may be its `source`. */
#ifdef __clang__
#define VECTORISED _Pragma("clang loop vectorize(assume_safety)")
#else
#define VECTORISED _Pragma("GCC ivdep")
#endif

/* How the weight of a `field_rows` is given. */
enum weighting { UNWEIGHTED, MASKED, WEIGHTED };

/* The product of a value with the weight at a node. */
INLINE double weighted(enum weighting kind, const field_rows *field, int64_t node, double value) {
    if (kind == WEIGHTED) return value * field->weight[node];
    return kind == MASKED ? value * field->mask[node] : value;
}

/* Call function(kind, field, ...) with a constant kind of weight, so that no loop tests it. */
#define WITH_WEIGHTING(field, function, ...)                      \
    if ((field)->weight) function(WEIGHTED, field, __VA_ARGS__);  \
    else if ((field)->mask) function(MASKED, field, __VA_ARGS__); \
    else function(UNWEIGHTED, field, __VA_ARGS__);

/* Read `count` entries from the node `at` on: to = weight·source, in the kernel's precision. */
INLINE void read_row(enum weighting kind, const field_rows *field, int64_t at, int64_t count,
                     real *restrict to) {
    const double *source = field->source + at;
    VECTORISED for (int64_t j = 0; j < count; j++)
        to[j] = (real)weighted(kind, field, at + j, source[j]);
}

/* Write `count` entries from the node `at` on: target = weight·from + diagonal·source. */
INLINE void write_row(enum weighting kind, const field_rows *field, int64_t at, int64_t count,
                      const real *restrict from) {
    const double *source = field->source + at, *diagonal = field->diagonal;
    double *target = field->target + at;
    if (diagonal) {
        VECTORISED for (int64_t j = 0; j < count; j++)
            target[j] = weighted(kind, field, at + j, from[j]) + diagonal[at + j] * source[j];
    } else {
        VECTORISED for (int64_t j = 0; j < count; j++)
            target[j] = weighted(kind, field, at + j, from[j]);
    }
}

/* Copy a LANES × LANES matrix, transposed, between vectors that lie `from_step` and `to_step`
 * apart. Only the first `read` vectors are read, and the rest count as zero. The first `written`
 * are stored. */
INLINE void transpose_square(const vec *from, int64_t from_step, int64_t read, vec *to,
                             int64_t to_step, int64_t written) {
    vec square[LANES];
    UNROLLED for (int k = 0; k < LANES; k++) square[k] = k < read ? from[k * from_step] : (vec){0};
    transpose(square);
    UNROLLED for (int k = 0; k < LANES; k++) if (k < written) to[k * to_step] = square[k];
}

/* Transpose up to LANES rows, from row `first` on, into one line of vectors (FORWARD), or that line
 * into the rows (BACKWARD). The line needs room up to the next multiple of LANES entries. */
INLINE void transpose_rows(enum direction dir, const field_rows *shared, int64_t first,
                           real_line line, prefetcher *ahead) {
    enum { WIDTH = COLUMNS / LANES + 1 };
    const field_rows field = *shared;
    const int64_t height = field.count - first < LANES ? field.count - first : LANES;
    vec buffer[LANES * WIDTH];
    for (int64_t start = 0; start < line.count; start += COLUMNS) {
        const int64_t count = line.count - start < COLUMNS ? line.count - start : COLUMNS;
        const int64_t at = first * line.count + start, squares = (count + LANES - 1) / LANES;
        for (int row = 0; row < LANES && dir == FORWARD; row++) {
            vec *segment = buffer + row * WIDTH;
            segment[squares - 1] = (vec){0};
            if (row >= height) memset(segment, 0, WIDTH * sizeof(vec));
            else WITH_WEIGHTING(&field, read_row, at + row * line.count, count, (real *)segment)
        }
        for (int64_t j = 0; j < squares; j++) {
            vec *entry = line.data + (start + j * LANES) * line.step;
            if (dir == FORWARD) transpose_square(buffer + j, WIDTH, LANES, entry, line.step, LANES);
            else transpose_square(entry, line.step, LANES, buffer + j, WIDTH, LANES);
            prefetch(ahead, LANES);
        }
        for (int row = 0; row < height && dir == BACKWARD; row++)
            WITH_WEIGHTING(&field, write_row, at + row * line.count, count,
                           (real *)(buffer + row * WIDTH))
    }
}

/* Transpose one block of frequencies into the tiles of `height` rows (FORWARD), or back (BACKWARD).
 * The tiles' two parts come from every other vector of `re` and of `im`. */
INLINE void transpose_tile(enum direction dir, pair *tile, vec *re, vec *im, int64_t height) {
    for (int part = 0; part < 2; part++) {
        vec *spectrum = part ? im : re, *tiles = (vec *)tile + part;
        if (dir == FORWARD) transpose_square(spectrum, 2, LANES, tiles, 2, height);
        else transpose_square(tiles, 2, height, spectrum, 2, LANES);
    }
}

/* Transpose the spectra of up to LANES rows, from row `first` on, into their tiles (FORWARD), or
 * back (BACKWARD). The first block starts at `re` and `im`, and each further one `stride` vectors
 * later. With `streaming`, the tiles are written past the cache. */
INLINE void transpose_tiles(enum direction dir, const line_array *tiles, int64_t first, vec *re,
                            vec *im, int64_t stride, int64_t streaming, prefetcher *ahead) {
    const int64_t height = tiles->shape[2] - first;
    const int64_t blocks = tiles->shape[1], gap = tiles->stride[1];
    for (int64_t block = 0; block < blocks; block++, re += stride, im += stride) {
        pair *tile = (pair *)(tiles->data + block * gap) + first, staged[LANES];
        if (height < LANES) { /* even with no row, the backward step must zero the lanes */
            transpose_tile(dir, tile, re, im, height);
        } else if (dir == BACKWARD || !streaming) {
            transpose_tile(dir, tile, re, im, LANES);
        } else { /* non-temporal stores must fill one cache line after another */
            transpose_tile(dir, staged, re, im, LANES);
            UNROLLED for (int k = 0; k < LANES; k++)
                stream(&tile[k].re, staged[k].re), stream(&tile[k].im, staged[k].im);
        }
        prefetch(ahead, LANES);
    }
}

/* Transpose into or out of the `values` of a sine transform, which takes two groups of LANES rows,
 * one in each part of its pairs. The other side is the tiles if `is_spectrum`, or else the rows. */
INLINE void transpose_sine(enum direction dir, int is_spectrum, const axis_plan *axis,
                           const field_rows *field, const line_array *tiles, int64_t first,
                           pair *values, int64_t streaming, prefetcher *ahead) {
    for (int part = 0; part < 2; part++, first += LANES) {
        vec *line = (vec *)values + part;
        if (is_spectrum)
            transpose_tiles(dir, tiles, first, line, line + 2 * LANES, 4 * LANES, streaming,
                            ahead);
        else transpose_rows(dir, field, first, (real_line){line + 2, 2, axis->count}, ahead);
    }
}

/* Set a cursor to prefetch the `group` rows from row `first` on, and backward also their tiles. */
INLINE void aim_at_rows(prefetcher *ahead, enum direction dir, const axis_plan *axis,
                        const field_rows *field, const line_array *tiles, int64_t first,
                        int64_t group) {
    const int64_t bytes = axis->count * sizeof(double), parts = group / LANES;
    clear_regions(ahead);
    if (first >= field->count) return;
    const double *rows = dir == FORWARD ? field->source : field->target;
    add_items(ahead, rows + first * axis->count, group, bytes, bytes);
    if (dir == BACKWARD)
        add_items(ahead, (pair *)tiles->data + first, tiles->shape[1], group * sizeof(pair),
                  tiles->stride[1]);
    const int64_t points = points_of_work(dir, axis->plans, axis->transform == FFT);
    spread_over(ahead, parts * (points + axis->length) + axis->length); /* with transpositions */
}

/* The calling thread's part of `transform_rows`, with the direction as a constant. Each group of
 * rows is transposed, transformed and transposed again, while the next group is prefetched. */
INLINE void transform_row_groups(enum direction dir, const axis_plan *axis, const field_rows *field,
                                 const line_array *tiles, int64_t streaming) {
    const int64_t group = axis->transform == FFT ? LANES : 2 * LANES;
    pair *values = thread_work(axis), *scratch = values + axis->capacity;
#pragma omp for schedule(guided)
    for (int64_t first = 0; first < field->count; first += group) {
        prefetcher ahead;
        aim_at_rows(&ahead, dir, axis, field, tiles, first + group, group);
        /* The last block's unused lanes must not carry anything over from an earlier call. */
        if (dir == FORWARD) memset(values + axis->length, 0, 2 * LANES * sizeof(pair));
        if (axis->transform != FFT) {
            const int is_forward = dir == FORWARD;
            transpose_sine(dir, !is_forward, axis, field, tiles, first, values, streaming, &ahead);
            store(values, (pair){{0}, {0}});
            sine_along(dir, axis, values, scratch, &(multiplier){0}, &ahead);
            transpose_sine(dir, is_forward, axis, field, tiles, first, values, streaming, &ahead);
        } else {
            const real_line line = {(vec *)scratch, 1, axis->count};
            vec *re = &values->re, *im = &values->im;
            if (dir == FORWARD) transpose_rows(dir, field, first, line, &ahead);
            else transpose_tiles(dir, tiles, first, re, im, 2 * LANES, streaming, &ahead);
            real_fft(dir, axis->plans, line, values, 0, &ahead);
            if (dir == BACKWARD) transpose_rows(dir, field, first, line, &ahead);
            else transpose_tiles(dir, tiles, first, re, im, 2 * LANES, streaming, &ahead);
        }
    }
    finish_streaming();
}

/* Entry point: transform a field's rows into the tiles (FORWARD), or the tiles into the field's
 * rows (BACKWARD). With `streaming`, the tiles are written past the cache. */
void transform_rows(const axis_plan *axis, int64_t dir, const field_rows *field,
                    const line_array *tiles, int64_t streaming) {
#pragma omp parallel num_threads(axis->threads) if (axis->threads > 1)
    if (dir == FORWARD) transform_row_groups(FORWARD, axis, field, tiles, streaming);
    else transform_row_groups(BACKWARD, axis, field, tiles, streaming);
}
