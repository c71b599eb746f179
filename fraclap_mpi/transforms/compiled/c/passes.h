/* The values of a polynomial at the roots of z^length = ρ, from its coefficients, and back.
 *
 * A block holds the polynomial modulo z^(radix·span) − ρ. One pass splits it into `radix` blocks,
 * modulo z^span − w·exp(2πi·s/radix) with w^radix = ρ. So a whole block has one set of twiddles,
 * the powers of w. The values end in a scrambled order, which is never undone. `plans.py` makes
 * the twiddles and knows that order. */
typedef struct {
    int64_t radix, span;
    const real *twiddles; /* [block][power − 1][cosine, sine] */
    const real *roots;    /* for butterfly_odd */
} level;

typedef struct {
    int64_t length, depth;
    const level *levels;
} plan;

/* What multiplies the values between the two directions. */
typedef struct {
    const vec *symbol;       /* one vector a value, for both its parts; or else */
    const pair *eigenvalues; /* of which the factor is scale/(eigenvalue + shift) */
    real scale, shift;
} multiplier;

enum direction { FORWARD = 1, BACKWARD = 2, THERE_AND_BACK = FORWARD | BACKWARD };

/* Blocks of up to so many pairs stay in the first cache through all their remaining passes. */
enum { CACHED = 16384 / sizeof(pair) };

INLINE void twiddle(int radix, pair *x, const real *w) {
    UNROLLED for (int a = 1; a < radix; a++) x[a] = turned(x[a], w[2 * a - 2], w[2 * a - 1]);
}

INLINE void split(int radix, pair *x, const real *w) {
    twiddle(radix, x, w);
    butterfly(x, radix);
}

INLINE void merge(int radix, pair *x, const real *w) {
    UNROLLED for (int a = 0; a < radix; a++) x[a] = swapped(x[a]);
    butterfly(x, radix);
    twiddle(radix, x, w);
    UNROLLED for (int a = 0; a < radix; a++) x[a] = swapped(x[a]);
}

INLINE pair multiplied(pair x, const multiplier *by, int64_t index, int is_symbol) {
    if (is_symbol) return (pair){x.re * by->symbol[index], x.im * by->symbol[index]};
    const pair *value = by->eigenvalues + index;
    return (pair){x.re * (by->scale / (value->re + by->shift)),
                  x.im * (by->scale / (value->im + by->shift))};
}

/* One pass over `count` blocks from the block `first` on. */
INLINE void pass_with(int radix, int64_t span, enum direction way, const level *at,
                      pair *restrict data, int64_t first, int64_t count, upcoming *soon) {
    const real *restrict w = at->twiddles + 2 * (radix - 1) * first;
    upcoming ahead = *soon;
    for (data += first * radix * span; count--; data += radix * span, w += 2 * (radix - 1)) {
        _Pragma("GCC unroll 4") for (int64_t j = 0; j < span; j++) {
            pair x[LARGEST_OWN_RADIX];
            UNROLLED for (int a = 0; a < radix; a++) x[a] = get(data + a * span + j);
            way == FORWARD ? split(radix, x, w) : merge(radix, x, w);
            UNROLLED for (int a = 0; a < radix; a++) put(data + a * span + j, x[a]);
            fetch(&ahead);
        }
    }
    catch_up(soon, ahead);
}

static void odd_pass(enum direction way, const level *at, pair *data, int64_t first, int64_t count) {
    const int64_t radix = at->radix, span = at->span;
    for (int64_t block = first; block < first + count; block++) {
        const real *w = at->twiddles + 2 * (radix - 1) * block;
        for (pair *line = data + block * radix * span, *end = line + span; line < end; line++) {
            pair x[LARGEST_RADIX];
            x[0] = way == FORWARD ? get(line) : swapped(get(line));
            for (int64_t a = 1; a < radix; a++) {
                x[a] = get(line + a * span);
                x[a] = way == FORWARD ? turned(x[a], w[2 * a - 2], w[2 * a - 1]) : swapped(x[a]);
            }
            butterfly_odd(x, radix, at->roots);
            for (int64_t a = 0; a < radix; a++) {
                if (a && way == BACKWARD) x[a] = turned(x[a], w[2 * a - 2], w[2 * a - 1]);
                put(line + a * span, way == FORWARD ? x[a] : swapped(x[a]));
            }
        }
    }
}

/* The commonest spans are constants too, which saves the registers for addresses. */
INLINE void pass_one_way(enum direction way, const level *at, pair *data, int64_t first,
                         int64_t count, upcoming *ahead) {
    if (at->radix == 4 && at->span == 1) pass_with(4, 1, way, at, data, first, count, ahead);
    else if (at->radix == 4 && at->span == 4) pass_with(4, 4, way, at, data, first, count, ahead);
    else if (at->radix == 4 && at->span == 16) pass_with(4, 16, way, at, data, first, count, ahead);
    else if (at->radix == 4 && at->span == 64) pass_with(4, 64, way, at, data, first, count, ahead);
    else WITH_RADIX(at->radix, pass_with, at->span, way, at, data, first, count, ahead)
}

static void pass(enum direction way, const level *at, pair *data, int64_t first, int64_t count,
                 upcoming *ahead) {
    if (at->roots) odd_pass(way, at, data, first, count);
    else if (way == FORWARD) pass_one_way(FORWARD, at, data, first, count, ahead);
    else pass_one_way(BACKWARD, at, data, first, count, ahead);
}

/* The last pass, the multiplication and the first pass back, without leaving the registers. */
INLINE void turn_with(int radix, int is_symbol, const level *at, pair *restrict data, int64_t first,
                      int64_t count, const multiplier *given, upcoming *soon) {
    const real *restrict w = at->twiddles + 2 * (radix - 1) * first;
    const multiplier by = *given;
    upcoming ahead = *soon;
    for (int64_t index = first * radix; count--; index += radix, w += 2 * (radix - 1)) {
        pair x[LARGEST_OWN_RADIX];
        UNROLLED for (int a = 0; a < radix; a++) x[a] = get(data + index + a);
        split(radix, x, w);
        UNROLLED for (int a = 0; a < radix; a++) x[a] = multiplied(x[a], &by, index + a, is_symbol);
        merge(radix, x, w);
        UNROLLED for (int a = 0; a < radix; a++) put(data + index + a, x[a]);
        fetch(&ahead);
    }
    catch_up(soon, ahead);
}

static void turn(const level *at, pair *data, int64_t first, int64_t count, const multiplier *by,
                 upcoming *ahead) {
    if (at->roots) {
        odd_pass(FORWARD, at, data, first, count);
        for (int64_t index = first * at->radix; index < (first + count) * at->radix; index++)
            put(data + index, multiplied(get(data + index), by, index, by->symbol != 0));
        odd_pass(BACKWARD, at, data, first, count);
    } else if (by->symbol) {
        WITH_RADIX(at->radix, turn_with, 1, at, data, first, count, by, ahead)
    } else {
        WITH_RADIX(at->radix, turn_with, 0, at, data, first, count, by, ahead)
    }
}

/* All passes from one level down, over `count` of its blocks: depth first, until they are cached. */
static void descend(enum direction way, const plan *of, int64_t depth, pair *data, int64_t first,
                    int64_t count, const multiplier *by, upcoming *ahead) {
    if (depth == of->depth) return;
    const level *at = of->levels + depth;
    const int64_t size = at->radix * at->span, together = size < CACHED ? CACHED / size : 1;
    for (int64_t end = first + count; first < end; first += together) {
        count = end - first < together ? end - first : together;
        if (at->span == 1 && way == THERE_AND_BACK) {
            turn(at, data, first, count, by, ahead);
            continue;
        }
        if (way & FORWARD) pass(FORWARD, at, data, first, count, ahead);
        descend(way, of, depth + 1, data, first * at->radix, count * at->radix, by, ahead);
        if (way & BACKWARD) pass(BACKWARD, at, data, first, count, ahead);
    }
}

/* A real line of `count` vectors that lie `step` apart. Beyond them it is zero. */
typedef struct {
    vec *data;
    int64_t step, count;
} real_line;

INLINE void open_with(int radix, const level *at, real_line from, pair *restrict data) {
    const int64_t span = at->span, whole = from.count - (radix - 1) * span;
    const real *restrict w = at->twiddles;
    for (int64_t j = 0; j < span; j++) {
        pair x[LARGEST_OWN_RADIX];
        const vec *entry = from.data + j * from.step;
        if (__builtin_expect(j < whole, 1)) {
            UNROLLED for (int a = 0; a < radix; a++) x[a].re = entry[a * span * from.step];
        } else {
            UNROLLED for (int a = 0; a < radix; a++)
                x[a].re = a * span + j < from.count ? entry[a * span * from.step] : (vec){0};
        }
        x[0].im = -(vec){0}; /* which, unlike +0, the compiler may leave out of a sum */
        UNROLLED for (int a = 1; a < radix; a++)
            x[a] = (pair){x[a].re * w[2 * a - 2], x[a].re * w[2 * a - 1]};
        butterfly(x, radix);
        UNROLLED for (int a = 0; a < radix; a++) put(data + a * span + j, x[a]);
    }
}

INLINE void close_with(int radix, const level *at, real_line to, const pair *restrict data) {
    const int64_t span = at->span, whole = to.count - (radix - 1) * span;
    const real *restrict w = at->twiddles;
    for (int64_t j = 0; j < span; j++) {
        pair x[LARGEST_OWN_RADIX];
        vec *entry = to.data + j * to.step;
        UNROLLED for (int a = 0; a < radix; a++) x[a] = get(data + a * span + j);
        merge(radix, x, w);
        if (__builtin_expect(j < whole, 1)) {
            UNROLLED for (int a = 0; a < radix; a++) entry[a * span * to.step] = x[a].re;
        } else {
            UNROLLED for (int a = 0; a < radix; a++)
                if (a * span + j < to.count) entry[a * span * to.step] = x[a].re;
        }
    }
}

/* From a real line to its values in `data`, or from those to the real part of its coefficients.
 * There and back multiplies by the length. The plan has at least two levels. */
static void real_transform(enum direction way, const plan *of, real_line line, pair *data,
                           const multiplier *by, upcoming *ahead) {
    if (way & FORWARD) WITH_RADIX(of->levels->radix, open_with, of->levels, line, data)
    descend(way, of, 1, data, 0, of->levels->radix, by, ahead);
    if (way & BACKWARD) WITH_RADIX(of->levels->radix, close_with, of->levels, line, data)
}

/* How many times a transform fetches. */
static int64_t butterflies(enum direction way, const plan *of) {
    int64_t count = 1;
    for (const level *at = of->levels + 1; at < of->levels + of->depth; at++)
        count += of->length / at->radix * (way == THERE_AND_BACK && at->span > 1 ? 2 : 1);
    return count;
}
