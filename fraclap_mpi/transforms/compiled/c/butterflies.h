/* Butterflies: discrete Fourier transforms of a few points, in place,
 *
 *     x_s ← Σ_a x_a·exp(2πi·a·s/radix),   0 ≤ a, s < radix.
 *
 * With re and im swapped before and after, each gives its inverse, times `radix`. */
#pragma once
#include "vectors.h"

/* The largest radix with a butterfly of its own, and a bound on the radix of `butterfly_odd`. */
enum { LARGEST_FIXED_RADIX = 8, LARGEST_RADIX = 64 };

/* The DFT of 2 points: (x_0, x_1) ← (x_0 + x_1, x_0 − x_1). */
INLINE void butterfly2(pair *x) {
    pair a = x[0], b = x[1];
    x[0] = add(a, b), x[1] = sub(a, b);
}

/* The DFT of 3 points: x_0 ← x_0 + x_1 + x_2, and
 * x_1, x_2 ← x_0 − (x_1 + x_2)/2 ± i·sin(2π/3)·(x_1 − x_2). */
INLINE void butterfly3(pair *x) {
    pair sum = add(x[1], x[2]), odd = scaled(sub(x[1], x[2]), (real)0.8660254037844386468);
    pair even = sub(x[0], scaled(sum, (real)0.5));
    x[0] = add(x[0], sum), x[1] = add_i(even, odd), x[2] = sub_i(even, odd);
}

/* The DFT of 4 points: x_0, x_2 ← (x_0 + x_2) ± (x_1 + x_3), and
 * x_1, x_3 ← (x_0 − x_2) ± i·(x_1 − x_3). */
INLINE void butterfly4(pair *x) {
    pair a = add(x[0], x[2]), b = sub(x[0], x[2]), c = add(x[1], x[3]), d = sub(x[1], x[3]);
    x[0] = add(a, c), x[1] = add_i(b, d), x[2] = sub(a, c), x[3] = sub_i(b, d);
}

/* The DFT of 5 points, by the formula of `butterfly_odd`. The constants are the cosines and sines
 * of 2π/5 and 4π/5. */
INLINE void butterfly5(pair *x) {
    const real cos1 = (real)0.3090169943749474241, sin1 = (real)0.9510565162951535721;
    const real cos2 = (real)-0.8090169943749474241, sin2 = (real)0.5877852522924731292;
    pair a = add(x[1], x[4]), b = add(x[2], x[3]), c = sub(x[1], x[4]), d = sub(x[2], x[3]);
    pair even1 = add(add(x[0], scaled(a, cos1)), scaled(b, cos2));
    pair even2 = add(add(x[0], scaled(a, cos2)), scaled(b, cos1));
    pair odd1 = add(scaled(c, sin1), scaled(d, sin2)), odd2 = sub(scaled(c, sin2), scaled(d, sin1));
    x[0] = add(x[0], add(a, b));
    x[1] = add_i(even1, odd1), x[4] = sub_i(even1, odd1);
    x[2] = add_i(even2, odd2), x[3] = sub_i(even2, odd2);
}

/* The DFT of 8 points: x_s, x_(s+4) ← even_s ± exp(πi·s/4)·odd_s, from the DFTs of the even and of
 * the odd points. */
INLINE void butterfly8(pair *x) {
    const real root_half = (real)0.7071067811865475244;
    pair even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly4(even), butterfly4(odd);
    odd[1] = scaled(add_i(odd[1], odd[1]), root_half);
    odd[3] = scaled(add_i(odd[3], odd[3]), root_half);
    x[0] = add(even[0], odd[0]), x[4] = sub(even[0], odd[0]);
    x[1] = add(even[1], odd[1]), x[5] = sub(even[1], odd[1]);
    x[2] = add_i(even[2], odd[2]), x[6] = sub_i(even[2], odd[2]);
    x[3] = add_i(even[3], odd[3]), x[7] = sub_i(even[3], odd[3]);
}

/* The DFT of any odd number of points. With θ = 2π·a·s/radix and sums over 0 < a < radix/2,
 *
 *     x_s, x_(radix−s) ← x_0 + Σ (x_a + x_(radix−a))·cos θ ± i·Σ (x_a − x_(radix−a))·sin θ.
 *
 * `roots` holds the cosine and the sine of 2π·k/radix for each k in turn. */
static void butterfly_odd(pair *x, int64_t radix, const real *roots) {
    pair first = x[0], sums[LARGEST_RADIX / 2], differences[LARGEST_RADIX / 2];
    for (int64_t a = 1; 2 * a < radix; a++) {
        sums[a] = add(x[a], x[radix - a]), differences[a] = sub(x[a], x[radix - a]);
        x[0] = add(x[0], sums[a]);
    }
    for (int64_t s = 1; 2 * s < radix; s++) {
        pair even = first, odd = {{0}, {0}};
        for (int64_t a = 1, k = s; 2 * a < radix; a++, k += k + s < radix ? s : s - radix) {
            even = add(even, scaled(sums[a], roots[2 * k]));
            odd = add(odd, scaled(differences[a], roots[2 * k + 1]));
        }
        x[s] = add_i(even, odd), x[radix - s] = sub_i(even, odd);
    }
}

/* The DFT of 2, 3, 4, 5 or 8 points. The radix is a constant wherever this is inlined. */
INLINE void butterfly(pair *x, int radix) {
    if (radix == 2) butterfly2(x);
    if (radix == 3) butterfly3(x);
    if (radix == 4) butterfly4(x);
    if (radix == 5) butterfly5(x);
    if (radix == 8) butterfly8(x);
}

/* Call function(radix, ...) with the radix as a constant, so that each gets code of its own. */
#define WITH_RADIX(radix, function, ...)          \
    switch (radix) {                              \
        case 2: function(2, __VA_ARGS__); break;  \
        case 3: function(3, __VA_ARGS__); break;  \
        case 4: function(4, __VA_ARGS__); break;  \
        case 5: function(5, __VA_ARGS__); break;  \
        case 8: function(8, __VA_ARGS__); break;  \
    }
