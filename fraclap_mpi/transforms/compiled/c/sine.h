/* The sine transform ±2·Σ x_j·sin(π·j·k/m) of x_1 … x_(m−1), in place and in a scrambled order.
 * The two parts of a pair are separate lines, and x_0 is zero. There and back multiplies by m.
 *
 * For an even m = 2h, the even k are the same transform of x_j − x_(m−j), of half the length.
 * The odd k are the values at the roots of z^h = i of c_j = q_(h−j) − i·q_j, where
 * q_j = x_j + x_(m−j). An odd m takes its odd extension to 2m points. */

static void fold(pair *x, int64_t h) {
    put(x + h, scaled(get(x + h), 2));
    for (int64_t j = 1; 2 * j <= h; j++) {
        pair a = get(x + j), b = get(x + 2 * h - j), c = get(x + h - j), d = get(x + h + j);
        pair q = add(a, b), mirrored = add(c, d);
        put(x + j, sub(a, b)), put(x + h - j, sub(c, d));
        put(x + h + j, sub_i(mirrored, q)), put(x + 2 * h - j, sub_i(q, mirrored));
    }
}

static void unfold(pair *x, int64_t h) {
    for (int64_t j = 1; 2 * j <= h; j++) {
        pair a = get(x + j), b = get(x + h - j), c = get(x + h + j), d = get(x + 2 * h - j);
        pair q = scaled(add_i(d, c), (real)0.5), mirrored = scaled(add_i(c, d), (real)0.5);
        put(x + j, add(q, a)), put(x + 2 * h - j, sub(q, a));
        put(x + h - j, add(mirrored, b)), put(x + h + j, sub(mirrored, b));
    }
}

/* `places` says where the value for each k below 2m ends. `spare` has room for 2m pairs. */
static void odd_sine(enum direction way, const plan *of, const int64_t *places, pair *x,
                     pair *spare, const multiplier *by, upcoming *ahead) {
    const int64_t m = of->length / 2;
    const pair zero = {{0}, {0}};
    if (way & FORWARD) {
        put(spare, zero), put(spare + m, zero);
        for (int64_t j = 1; j < m; j++)
            put(spare + j, sub_i(zero, get(x + j))), put(spare + 2 * m - j, add_i(zero, get(x + j)));
        descend(FORWARD, of, 0, spare, 0, 1, by, ahead);
        for (int64_t k = 1; k < m; k++) put(x + k, get(spare + places[k]));
    }
    for (int64_t k = 1; k < m && way == THERE_AND_BACK; k++)
        put(x + k, multiplied(get(x + k), by, k, 0));
    if (way & BACKWARD) {
        put(spare + places[0], zero), put(spare + places[m], zero);
        for (int64_t k = 1; k < m; k++)
            put(spare + places[k], get(x + k)), put(spare + places[2 * m - k], sub(zero, get(x + k)));
        descend(BACKWARD, of, 0, spare, 0, 1, by, ahead);
        for (int64_t j = 1; j < m; j++) put(x + j, scaled(add_i(zero, get(spare + j)), (real)0.5));
    }
}

/* `plans` has one for each halving of m, and then one for its odd part. */
static void sine_transform(enum direction way, const plan *plans, const int64_t *places, int64_t m,
                           pair *x, pair *spare, const multiplier *by, upcoming *ahead) {
    if (m % 2) {
        if (m > 1) odd_sine(way, plans, places, x, spare, by, ahead);
        return;
    }
    const int64_t h = m / 2;
    multiplier upper = *by;
    if (way == THERE_AND_BACK) upper.eigenvalues += h;
    if (way & FORWARD) fold(x, h);
    if (h == 1 && way == THERE_AND_BACK) put(x + 1, multiplied(get(x + 1), by, 1, 0));
    descend(way, plans, 0, x + h, 0, 1, &upper, ahead);
    sine_transform(way, plans + 1, places, h, x, spare, by, ahead);
    if (way & BACKWARD) unfold(x, h);
}
