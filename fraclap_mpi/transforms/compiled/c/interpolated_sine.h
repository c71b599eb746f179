/* The DST-I of a length with large or many odd factors, approximated by interpolation from the
 * DST-I of a longer, fast length.
 *
 * Forward it is W·S·D, where S is the longer transform, D scales the line and pads it with zeros,
 * and W interpolates between the frequencies. Backward it is the transpose, so that a round trip is
 * symmetric. The frequencies are in their natural order. `sine_plans.py` makes D and W. */
#pragma once
#include "sine.h"

/* A sparse matrix with `width` entries in each row, stored row by row. */
typedef struct {
    int64_t rows, width;
    const int32_t *columns;
    const real *values;
} sparse_matrix;

/* The matrices D and W, and their transposes. */
typedef struct {
    sparse_matrix scaling, scaling_transposed, weights, weights_transposed;
} sine_interpolation;

/* Set y to a sparse matrix times x. */
static void sparse_product(sparse_matrix matrix, const pair *restrict x, pair *restrict y) {
    const int32_t *column = matrix.columns;
    const real *value = matrix.values;
    for (int64_t row = 0; row < matrix.rows; row++) {
        pair sum = scaled(load(x + *column++), *value++);
        for (int64_t k = 1; k < matrix.width; k++)
            sum = add(sum, scaled(load(x + *column++), *value++));
        store(y + row, sum);
    }
}

/* The approximate DST-I of x, in place. `plans` and `positions` are those of the longer transform.
 * `work` has room for its line, followed by its own work space. */
static void interpolated_sine_transform(enum direction dir, const fft_plan *plans,
                                        const int64_t *positions,
                                        const sine_interpolation *matrices, pair *x, pair *work,
                                        const multiplier *mult, prefetcher *ahead) {
    const int64_t m = matrices->weights.rows, longer = matrices->scaling.rows;
    if (dir & FORWARD) {
        sparse_product(matrices->scaling, x, work);
        sine_transform(FORWARD, plans, positions, longer, work, work + longer, mult, ahead);
        sparse_product(matrices->weights, work, x);
    }
    for (int64_t k = 1; k < m && dir == ROUND_TRIP; k++)
        store(x + k, multiplied(load(x + k), mult, k, 0));
    if (dir & BACKWARD) {
        sparse_product(matrices->weights_transposed, x, work);
        sine_transform(BACKWARD, plans, positions, longer, work, work + longer, mult, ahead);
        sparse_product(matrices->scaling_transposed, work, x);
    }
}
