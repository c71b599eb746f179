/* The discrete Fourier transform of a few points in registers: x_s ← Σ_a x_a·exp(2πi·a·s/radix).
 * With re and im swapped before and after, each is its own inverse, but for the factor `radix`. */
enum { LARGEST_OWN_RADIX = 5, LARGEST_RADIX = 64 };

INLINE void butterfly2(pair *x) {
    pair a = x[0], b = x[1];
    x[0] = add(a, b), x[1] = sub(a, b);
}

INLINE void butterfly3(pair *x) {
    pair sum = add(x[1], x[2]), odd = scaled(sub(x[1], x[2]), (real)0.8660254037844386468);
    pair even = sub(x[0], scaled(sum, (real)0.5));
    x[0] = add(x[0], sum), x[1] = add_i(even, odd), x[2] = sub_i(even, odd);
}

INLINE void butterfly4(pair *x) {
    pair a = add(x[0], x[2]), b = sub(x[0], x[2]), c = add(x[1], x[3]), d = sub(x[1], x[3]);
    x[0] = add(a, c), x[1] = add_i(b, d), x[2] = sub(a, c), x[3] = sub_i(b, d);
}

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

/* Any odd radix, from the cosines and sines of 2π·k/radix, in pairs. */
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

INLINE void butterfly(pair *x, int radix) {
    if (radix == 2) butterfly2(x);
    if (radix == 3) butterfly3(x);
    if (radix == 4) butterfly4(x);
    if (radix == 5) butterfly5(x);
}

/* Calls a function with the radix as a constant, so that each gets code of its own. */
#define WITH_RADIX(radix, function, ...)          \
    switch (radix) {                              \
        case 2: function(2, __VA_ARGS__); break;  \
        case 3: function(3, __VA_ARGS__); break;  \
        case 4: function(4, __VA_ARGS__); break;  \
        case 5: function(5, __VA_ARGS__); break;  \
    }
