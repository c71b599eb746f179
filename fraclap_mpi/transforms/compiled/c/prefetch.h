/* Software prefetching. While one line is transformed in cache, every butterfly requests a little
 * of the next line from memory. The addresses are only hints, and may lie anywhere. */
#pragma once
#include "vectors.h"

enum { CACHE_LINE = 64 }; /* in bytes */

/* A cursor that moves through a region of memory, and prefetches it. All lengths are in bytes. */
typedef struct prefetcher {
    uintptr_t next, step, end;
    /* A strided region consists of contiguous runs that start `step` apart. `run` is their
     * length, or 0 for any other region. `column` is the cursor's offset within each run. */
    uintptr_t run, column;
    const struct prefetcher *then; /* the region to go on with at the end, if any */
} prefetcher;

/* A cursor at the start of a region of `bytes` bytes. */
INLINE prefetcher prefetcher_at(const void *start, int64_t bytes, int64_t step, int64_t run) {
    return (prefetcher){(uintptr_t)start, step, (uintptr_t)start + bytes, run, 0, 0};
}

/* The step that spreads contiguous bytes evenly over the butterflies, but skips no cache line. */
INLINE int64_t prefetch_step(int64_t bytes, int64_t butterflies) {
    return bytes < butterflies * CACHE_LINE ? bytes / butterflies + 1 : CACHE_LINE;
}

/* Ask for the cache line at an address to be brought into the second-level cache. */
INLINE void prefetch(uintptr_t address) { __builtin_prefetch((void *)address, 0, 2); }

/* Prefetch at the cursor, and advance it by one step. */
INLINE void prefetch_next(prefetcher *ahead) {
    prefetch(ahead->next);
    ahead->next += ahead->step;
}

/* An FFT pass advances a local copy of the cursor. Write that copy, `reached`, back to `ahead`.
 * In a strided region a pass fetches one cache line of each run, so the following passes return
 * to the same runs until these are complete. At the end of the last region the cursor stops. */
INLINE void update_prefetcher(prefetcher *ahead, prefetcher reached) {
    ahead->column += CACHE_LINE;
    if (ahead->column < ahead->run) ahead->next += CACHE_LINE;
    else ahead->next = reached.next - (ahead->column - CACHE_LINE), ahead->column = 0;
    if (ahead->next >= ahead->end && ahead->then) *ahead = *ahead->then;
    else if (ahead->next >= ahead->end) ahead->step = 0;
}
