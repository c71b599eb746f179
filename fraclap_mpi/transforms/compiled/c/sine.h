/* The discrete sine transform of type I (DST-I), in place,
 *
 *     X_k = ±2·Σ_j x_j·sin(π·j·k/m),   0 < j, k < m.
 *
 * The two parts of a pair are separate real lines, and x_0 is zero. The X_k end in a permuted
 * order, which `plans.py` knows. Their signs cancel in a round trip, which multiplies by m.
 *
 * For an even m = 2h, the even k are the DST-I of x_j − x_(m−j), which has half the length. The
 * odd k are the values at the roots of z^h = i of the polynomial with the coefficients
 * c_j = q_(h−j) − i·q_j, where q_j = x_j + x_(m−j). An odd m takes an FFT of 2m points. */
#pragma once
#include "passes.h"

/* Split a DST-I of length 2h into its two halves: x_j ← x_j − x_(2h−j) for 0 < j < h, and
 * x_(h+j) ← c_j = q_(h−j) − i·q_j for 0 ≤ j < h, where q_j = x_j + x_(2h−j). */
static void fold(pair *x, int64_t h) {
    store(x + h, scaled(load(x + h), 2));
    for (int64_t j = 1; 2 * j <= h; j++) {
        pair a = load(x + j), b = load(x + 2 * h - j), c = load(x + h - j), d = load(x + h + j);
        pair q = add(a, b), mirrored = add(c, d);
        store(x + j, sub(a, b)), store(x + h - j, sub(c, d));
        store(x + h + j, sub_i(mirrored, q)), store(x + 2 * h - j, sub_i(q, mirrored));
    }
}

/* The inverse of `fold`, times 2. With q_j = (c_(h−j) + i·c_j)/2 and the differences d_j of the
 * lower half, x_j ← q_j + d_j and x_(2h−j) ← q_j − d_j. */
static void unfold(pair *x, int64_t h) {
    for (int64_t j = 1; 2 * j <= h; j++) {
        pair a = load(x + j), b = load(x + h - j), c = load(x + h + j), d = load(x + 2 * h - j);
        pair q = scaled(add_i(d, c), (real)0.5), mirrored = scaled(add_i(c, d), (real)0.5);
        store(x + j, add(q, a)), store(x + 2 * h - j, sub(q, a));
        store(x + h - j, add(mirrored, b)), store(x + h + j, sub(mirrored, b));
    }
}

/* The DST-I for an odd m, as the FFT of the odd extension y_j = −i·x_j, y_(2m−j) = i·x_j.
 * That FFT leaves frequency k at positions[k]. `work` has room for 2m pairs. */
static void odd_sine_transform(enum direction dir, const fft_plan *plan, const int64_t *positions,
                               pair *x, pair *work, const multiplier *mult, prefetcher *ahead) {
    const int64_t m = plan->length / 2;
    const pair zero = {{0}, {0}};
    if (dir & FORWARD) {
        store(work, zero), store(work + m, zero);
        for (int64_t j = 1; j < m; j++) {
            store(work + j, sub_i(zero, load(x + j)));
            store(work + 2 * m - j, add_i(zero, load(x + j)));
        }
        fft_levels(FORWARD, plan, 0, work, 0, 1, mult, ahead);
        for (int64_t k = 1; k < m; k++) store(x + k, load(work + positions[k]));
    }
    for (int64_t k = 1; k < m && dir == ROUND_TRIP; k++)
        store(x + k, multiplied(load(x + k), mult, k, 0));
    if (dir & BACKWARD) {
        store(work + positions[0], zero), store(work + positions[m], zero);
        for (int64_t k = 1; k < m; k++) {
            store(work + positions[k], load(x + k));
            store(work + positions[2 * m - k], sub(zero, load(x + k)));
        }
        fft_levels(BACKWARD, plan, 0, work, 0, 1, mult, ahead);
        for (int64_t j = 1; j < m; j++)
            store(x + j, scaled(add_i(zero, load(work + j)), (real)0.5));
    }
}

/* The DST-I of x_1 … x_(m−1) for any m, by halving m until it is odd. `plans` holds one FFT for
 * each halving, and then that of `odd_sine_transform`, to which `positions` and `work` belong
 * too. */
static void sine_transform(enum direction dir, const fft_plan *plans, const int64_t *positions,
                           int64_t m, pair *x, pair *work, const multiplier *mult,
                           prefetcher *ahead) {
    if (m % 2) {
        if (m > 1) odd_sine_transform(dir, plans, positions, x, work, mult, ahead);
        return;
    }
    const int64_t h = m / 2;
    multiplier upper = *mult;
    if (dir == ROUND_TRIP) upper.eigenvalues += h;
    if (dir & FORWARD) fold(x, h);
    if (h == 1 && dir == ROUND_TRIP) store(x + 1, multiplied(load(x + 1), mult, 1, 0));
    fft_levels(dir, plans, 0, x + h, 0, 1, &upper, ahead);
    sine_transform(dir, plans + 1, positions, h, x, work, mult, ahead);
    if (dir & BACKWARD) unfold(x, h);
}
