/* The axes whose lines are lines of pairs already: all but the last. */

/* The transform along one axis, of lines with `count` entries to `length` frequencies.
 * Each thread has three times `room` pairs of `work`. */
typedef struct {
    int64_t count, length, is_sine, threads, room;
    const plan *plans;
    const int64_t *places;
    pair *work;
    double scale, shift;
} axis;

/* Lines as [outer][inner][entry], with strides in bytes. */
typedef struct {
    char *data;
    int64_t shape[3], stride[3];
} lines;

/* A line may come in `count` pieces, from several ranks. */
typedef struct {
    const lines *pieces;
    int64_t count, number;
} pieced_line;

enum { MOST_FETCHED = 8 };

INLINE char *line_of(const lines *set, int64_t number) {
    const int64_t outer = number / set->shape[1], inner = number % set->shape[1];
    return set->data + outer * set->stride[0] + inner * set->stride[1];
}

INLINE int is_scattered(const lines *set) { return set->stride[2] > (int64_t)sizeof(pair); }

/* Forward, from a line into consecutive pairs. */
INLINE void move_line(enum direction way, pieced_line line, pair *whole) {
    for (const lines *piece = line.pieces; piece < line.pieces + line.count; piece++) {
        char *entry = line_of(piece, line.number);
        const int64_t step = piece->stride[2];
        for (int64_t left = piece->shape[2]; left--; entry += step, whole++)
            way == FORWARD ? put(whole, get((pair *)entry)) : put((pair *)entry, get(whole));
    }
}

/* Lists the next line's first few pieces, and then its multiplier if there is one. */
INLINE void list_next(upcoming *list, pieced_line line, const lines *factors, int64_t fetches) {
    const int64_t total = line.pieces->shape[0] * line.pieces->shape[1];
    const int64_t number = line.number + (line.number + 1 < total);
    const int64_t count = line.count < MOST_FETCHED ? line.count : MOST_FETCHED;
    int64_t bytes = factors ? factors->shape[2] * factors->stride[2] : 0;
    for (int64_t k = 0; k < count; k++) bytes += line.pieces[k].shape[2] * sizeof(pair);
    for (int64_t k = 0; k < count + !!factors; k++) {
        const lines *set = k < count ? line.pieces + k : factors;
        const int64_t step = is_scattered(set) ? set->stride[2] : pace(bytes, fetches);
        list[k] = starting_at(line_of(set, number), set->shape[2] * set->stride[2], step, 0);
        if (k) list[k - 1].then = list + k;
    }
}

/* A line's spectrum is made in its place, unless that is scattered. */
INLINE pair *spectrum_of(enum direction way, pieced_line spectrum, pair *work) {
    if (way == THERE_AND_BACK) return work;
    if (!is_scattered(spectrum.pieces)) return (pair *)line_of(spectrum.pieces, spectrum.number);
    if (way == BACKWARD) move_line(FORWARD, spectrum, work);
    return work;
}

INLINE void sine_line(enum direction way, const axis *along, pieced_line line, const lines *other,
                      pair *work, upcoming *ahead) {
    const pair *eigenvalues = (pair *)line_of(other, line.number);
    const multiplier by = {0, eigenvalues, (real)along->scale, (real)along->shift};
    const pieced_line spectrum = {other, 1, line.number};
    pair *values = spectrum_of(way, spectrum, work), *spare = work + along->room;
    put(values, (pair){{0}, {0}});
    if (way & FORWARD) move_line(FORWARD, line, values + 1);
    sine_transform(way, along->plans, along->places, along->length, values, spare, &by, ahead);
    if (way & BACKWARD) move_line(BACKWARD, line, values + 1);
    else if (values == work) move_line(BACKWARD, spectrum, values);
}

/* A copy of a line's spectrum, times its factors. */
INLINE pair *scaled_spectrum(pieced_line spectrum, const lines *factors, pair *work) {
    const multiplier by = {(vec *)line_of(factors, spectrum.number), 0, 0, 0};
    const char *entry = line_of(spectrum.pieces, spectrum.number);
    for (int64_t k = 0; k < factors->shape[2]; k++, entry += spectrum.pieces->stride[2])
        put(work + k, multiplied(get((const pair *)entry), &by, k, 1));
    return work;
}

/* The real and the imaginary part of a line are each a real line. */
INLINE void toeplitz_line(enum direction way, const axis *along, pieced_line line,
                          const lines *other, const lines *factors, pair *work, upcoming *ahead) {
    const multiplier by = {(vec *)line_of(other, line.number), 0, 0, 0};
    const int is_copied = line.count > 1;
    pair *whole = is_copied ? work + along->room : (pair *)line_of(line.pieces, line.number);
    const int64_t step = is_copied ? 2 : line.pieces->stride[2] / (int64_t)sizeof(vec);
    if (is_copied && way & FORWARD) move_line(FORWARD, line, whole);
    for (int part = 0; part < 2; part++) {
        const pieced_line spectrum = {other + part, 1, line.number};
        const real_line entries = {(vec *)whole + part, step, along->count};
        pair *values =
            factors ? scaled_spectrum(spectrum, factors, work) : spectrum_of(way, spectrum, work);
        real_transform(way, along->plans, entries, values, &by, ahead);
        if (way == FORWARD && values == work) move_line(BACKWARD, spectrum, values);
    }
    if (is_copied && way & BACKWARD) move_line(BACKWARD, line, whole);
}

/* One way, `other` holds the lines' spectra: two sets, for the two parts of the pairs, or for a
 * sine transform one. The way back spoils them, unless it has `factors` to multiply a copy by.
 * There and back, `other` holds the multiplier. */
void transform_lines(const axis *along, int64_t way, const lines *pieces, int64_t count,
                     const lines *other, const lines *factors) {
    const int64_t fetches = 2 * butterflies(way, along->plans);
    IN_PARALLEL {
        pair *work = along->work + 3 * along->room * THREAD;
        SHARED_OUT for (int64_t k = 0; k < pieces->shape[0] * pieces->shape[1]; k++) {
            const pieced_line line = {pieces, count, k};
            upcoming ahead[MOST_FETCHED + 1];
            list_next(ahead, line, way == THERE_AND_BACK ? other : factors, fetches);
            if (along->is_sine) sine_line(way, along, line, other, work, ahead);
            else toeplitz_line(way, along, line, other, factors, work, ahead);
        }
    }
}
