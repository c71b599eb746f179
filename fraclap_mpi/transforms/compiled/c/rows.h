/* The last axis. Its rows become lanes by a transposition, and their spectra become the tiles
 * [block][row] by another, so that there the lanes are frequencies. */

/* The way forward reads weight·source, and the way back writes
 * target = weight·result + diagonal·source. The weight is `mask`, `weight` or neither. */
typedef struct {
    int64_t count;
    const double *source;
    double *target;
    const uint8_t *mask;
    const double *weight, *diagonal;
} rows;

/* A row's entries pass through a buffer in the first cache, so many at a time. */
enum { COLUMNS = 128 };

/* A loop of vector instructions, although `target` may be `source`. */
#ifdef __clang__
#define EACH(j, n) _Pragma("clang loop vectorize(assume_safety)") for (int64_t j = 0; j < n; j++)
#else
#define EACH(j, n) _Pragma("GCC ivdep") for (int64_t j = 0; j < n; j++)
#endif

INLINE void read_row(const rows *field, int64_t at, int64_t count, real *restrict to) {
    const double *source = field->source + at;
    if (field->weight) {
        EACH(j, count) to[j] = (real)(source[j] * field->weight[at + j]);
    } else if (field->mask) {
        EACH(j, count) to[j] = (real)(source[j] * field->mask[at + j]);
    } else {
        EACH(j, count) to[j] = (real)source[j];
    }
}

INLINE void write_row(const rows *field, int64_t at, int64_t count, const real *restrict from) {
    const double *source = field->source + at, *diagonal = field->diagonal;
    double *target = field->target + at;
#define WRITE(value)                                                     \
    if (diagonal) {                                                      \
        EACH(j, count) target[j] = value + diagonal[at + j] * source[j]; \
    } else {                                                             \
        EACH(j, count) target[j] = value;                                \
    }
    if (field->weight) {
        WRITE(from[j] * field->weight[at + j])
    } else if (field->mask) {
        WRITE(from[j] * (double)field->mask[at + j])
    } else {
        WRITE(from[j])
    }
}

/* Transposes LANES vectors, of which the first `read` exist and the first `written` are kept. */
INLINE void move_square(const vec *from, int64_t from_step, int64_t read, vec *to, int64_t to_step,
                        int64_t written) {
    vec square[LANES];
    UNROLLED for (int k = 0; k < LANES; k++) square[k] = k < read ? from[k * from_step] : (vec){0};
    transpose(square);
    UNROLLED for (int k = 0; k < LANES; k++) if (k < written) to[k * to_step] = square[k];
}

/* Between up to LANES rows from `first` on and one line of vectors, which has room to spare. */
INLINE void move_rows(enum direction way, const rows *given, int64_t first, real_line line) {
    enum { WIDTH = COLUMNS / LANES + 1 };
    const rows field = *given;
    const int64_t held = field.count - first < LANES ? field.count - first : LANES;
    vec buffer[LANES * WIDTH];
    for (int64_t start = 0; start < line.count; start += COLUMNS) {
        const int64_t count = line.count - start < COLUMNS ? line.count - start : COLUMNS;
        const int64_t at = first * line.count + start, squares = (count + LANES - 1) / LANES;
        for (int row = 0; row < LANES && way == FORWARD; row++) {
            vec *own = buffer + row * WIDTH;
            own[squares - 1] = (vec){0};
            if (row < held) read_row(&field, at + row * line.count, count, (real *)own);
            else memset(own, 0, WIDTH * sizeof(vec));
        }
        for (int64_t j = 0; j < squares; j++) {
            vec *entry = line.data + (start + j * LANES) * line.step;
            if (way == FORWARD) move_square(buffer + j, WIDTH, LANES, entry, line.step, LANES);
            else move_square(entry, line.step, LANES, buffer + j, WIDTH, LANES);
            const uintptr_t soon = (uintptr_t)field.target + (at + j * LANES) * sizeof(double);
            UNROLLED for (int row = 0; row < LANES; row++)
                if (way == BACKWARD) fetch_at(soon + row * line.count * sizeof(double));
        }
        for (int row = 0; row < held && way == BACKWARD; row++)
            write_row(&field, at + row * line.count, count, (real *)(buffer + row * WIDTH));
    }
}

INLINE void move_tile(enum direction way, pair *tile, vec *re, vec *im, int64_t held) {
    for (int part = 0; part < 2; part++) {
        if (way == FORWARD) move_square(part ? im : re, 2, LANES, (vec *)tile + part, 2, held);
        else move_square((vec *)tile + part, 2, held, part ? im : re, 2, LANES);
    }
}

/* Between the spectra of up to LANES rows and their tiles. A block takes its pairs' two parts from
 * every other vector of `re` and of `im`, and the next block starts `stride` vectors on. */
INLINE void move_tiles(enum direction way, const lines *tiles, int64_t first, vec *re, vec *im,
                       int64_t stride, int64_t streams) {
    const int64_t held = tiles->shape[2] - first, blocks = tiles->shape[1], gap = tiles->stride[1];
    for (int64_t block = 0; block < blocks; block++, re += stride, im += stride) {
        pair *tile = (pair *)(tiles->data + block * gap) + first, staged[LANES];
        if (held < LANES) { /* even with no row, the way back must clear these lanes */
            move_tile(way, tile, re, im, held);
        } else if (way == BACKWARD || !streams) {
            move_tile(way, tile, re, im, LANES);
        } else { /* streaming wants whole cache lines in turn */
            move_tile(way, staged, re, im, LANES);
            UNROLLED for (int k = 0; k < LANES; k++)
                stream(&tile[k].re, staged[k].re), stream(&tile[k].im, staged[k].im);
        }
    }
}

/* A sine transform takes two groups of LANES rows, one in each part of its pairs. */
INLINE void move_sine_rows(enum direction way, int of_tiles, const axis *along, const rows *field,
                           const lines *tiles, int64_t first, pair *values, int64_t streams) {
    for (int part = 0; part < 2; part++, first += LANES) {
        vec *line = (vec *)values + part;
        if (of_tiles) move_tiles(way, tiles, first, line, line + 2 * LANES, 4 * LANES, streams);
        else move_rows(way, field, first, (real_line){line + 2, 2, along->count});
    }
}

INLINE void rows_one_way(enum direction way, const axis *along, const rows *field,
                         const lines *tiles, int64_t streams) {
    const int64_t group = LANES << along->is_sine, bytes = group * along->count * sizeof(double);
    const int64_t step = pace(bytes, butterflies(way, along->plans) << along->is_sine);
    const int64_t gap = tiles->stride[1], all_tiles = tiles->shape[1] * gap;
    pair *values = along->work + 3 * along->room * THREAD, *spare = values + along->room;
    SHARED_OUT for (int64_t first = 0; first < field->count; first += group) {
        const int64_t next = first + group < field->count ? first + group : first;
        upcoming ahead = way == FORWARD
            ? starting_at(field->source + next * along->count, bytes, step, 0)
            : starting_at((pair *)tiles->data + next, all_tiles, gap, group * sizeof(pair));
        /* The last block's spare lanes must not carry anything over from an earlier call. */
        if (way == FORWARD) memset(values + along->length, 0, 2 * LANES * sizeof(pair));
        if (along->is_sine) {
            move_sine_rows(way, way == BACKWARD, along, field, tiles, first, values, streams);
            put(values, (pair){{0}, {0}});
            sine_transform(way, along->plans, along->places, along->length, values, spare,
                           &(multiplier){0}, &ahead);
            move_sine_rows(way, way == FORWARD, along, field, tiles, first, values, streams);
        } else {
            const real_line line = {(vec *)spare, 1, along->count};
            if (way == FORWARD) move_rows(way, field, first, line);
            else move_tiles(way, tiles, first, &values->re, &values->im, 2 * LANES, streams);
            real_transform(way, along->plans, line, values, 0, &ahead);
            if (way == BACKWARD) move_rows(way, field, first, line);
            else move_tiles(way, tiles, first, &values->re, &values->im, 2 * LANES, streams);
        }
    }
    finish_streaming();
}

void transform_rows(const axis *along, int64_t way, const rows *field, const lines *tiles,
                    int64_t streams) {
    IN_PARALLEL {
        if (way == FORWARD) rows_one_way(FORWARD, along, field, tiles, streams);
        else rows_one_way(BACKWARD, along, field, tiles, streams);
    }
}
