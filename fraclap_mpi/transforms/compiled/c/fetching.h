/* While a line is transformed in cache, the next one is fetched: a step at each butterfly. These
 * addresses are only hints, and may lie anywhere. */
enum { CACHE_LINE = 64 };

typedef struct upcoming {
    uintptr_t next, step, end;
    uintptr_t run, column; /* for memory in runs, a step apart: their length, and the place in them */
    const struct upcoming *then;
} upcoming;

INLINE upcoming starting_at(const void *start, int64_t bytes, int64_t step, int64_t run) {
    return (upcoming){(uintptr_t)start, step, (uintptr_t)start + bytes, run, 0, 0};
}

/* The step that spreads consecutive bytes over so many butterflies. */
INLINE int64_t pace(int64_t bytes, int64_t butterflies) {
    return bytes < butterflies * CACHE_LINE ? bytes / butterflies + 1 : CACHE_LINE;
}

INLINE void fetch_at(uintptr_t address) { __builtin_prefetch((void *)address, 0, 2); }

INLINE void fetch(upcoming *ahead) {
    fetch_at(ahead->next);
    ahead->next += ahead->step;
}

/* Takes over the progress of a pass. Of runs, each pass fetches one cache line. */
INLINE void catch_up(upcoming *ahead, upcoming reached) {
    ahead->column += CACHE_LINE;
    if (ahead->column < ahead->run) ahead->next += CACHE_LINE;
    else ahead->next = reached.next - (ahead->column - CACHE_LINE), ahead->column = 0;
    if (ahead->next >= ahead->end && ahead->then) *ahead = *ahead->then;
    else if (ahead->next >= ahead->end) ahead->step = 0;
}
