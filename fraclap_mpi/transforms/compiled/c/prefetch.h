/* Software prefetching. While one line is transformed in cache, each step of the work requests a
 * little of the next line from memory. The addresses are only hints, and may lie anywhere. */
#pragma once
#include "vectors.h"

enum { CACHE_LINE = 64 }; /* in bytes */
/* The most regions that a cursor visits. It ignores any further ones. */
enum { MOST_REGIONS = 12 };

/* A region of memory: `runs` runs of `length` bytes, which start `gap` bytes apart. The cache lines
 * of interest lie `step` bytes apart within a run. */
typedef struct {
    uintptr_t start;
    int64_t runs, length, gap, step;
} region;

/* A cursor that moves through some regions, from the last to the first, and prefetches them. It is
 * paced by the FFT's work, in which one point is one entry of a line in one pass. */
typedef struct {
    uintptr_t next, end, step; /* what is left of the current run */
    int64_t lines;             /* the cache lines in all regions */
    int64_t pace;              /* the cache lines to request for every 64 points of work */
    int64_t count;             /* the regions that are left */
    region regions[MOST_REGIONS];
} prefetcher;

/* Empty a cursor, so that it requests nothing. */
INLINE void clear_regions(prefetcher *ahead) {
    ahead->next = ahead->end = ahead->step = ahead->lines = ahead->pace = ahead->count = 0;
}

/* Give a cursor one more region, if it has room. */
INLINE void add_region(prefetcher *ahead, region added) {
    if (ahead->count == MOST_REGIONS) return;
    ahead->regions[ahead->count++] = added;
    ahead->lines += added.runs * ((added.length + added.step - 1) / added.step);
}

/* Have a cursor prefetch `count` items of `bytes` bytes each, which start `gap` bytes apart. Short
 * items are not made runs of their own, since moving on to a new run takes time. Instead, one
 * region takes the first cache line of every item, and another the second. */
static void add_items(prefetcher *ahead, const void *first, int64_t count, int64_t bytes,
                      int64_t gap) {
    const uintptr_t start = (uintptr_t)first;
    if (gap <= bytes || gap <= CACHE_LINE)
        add_region(ahead, (region){start, 1, count * gap, 0, CACHE_LINE});
    else if (bytes > 2 * CACHE_LINE)
        add_region(ahead, (region){start, count, bytes, gap, CACHE_LINE});
    else
        for (int64_t column = 0; column < bytes; column += CACHE_LINE)
            add_region(ahead, (region){start + column, 1, count * gap, 0, gap});
}

/* Set the pace at which a cursor covers its regions within so many points of work. Each pass over a
 * line counts all its points. */
INLINE void spread_over(prefetcher *ahead, int64_t points) {
    ahead->pace = 64 * ahead->lines / (points > 0 ? points : 1) + 1;
}

/* Move a cursor on to its next run, and return that run's start. After the last run it halts. */
INLINE uintptr_t next_run(prefetcher *ahead) {
    if (!ahead->count) return ahead->pace = 0, ahead->end;
    region *current = ahead->regions + ahead->count - 1;
    const uintptr_t start = current->start;
    ahead->end = start + current->length, ahead->step = current->step;
    current->start += current->gap;
    if (!--current->runs) ahead->count--;
    return start;
}

/* Request the lines that are due after so many points of work, into the second-level cache. */
INLINE void prefetch(prefetcher *ahead, int points) {
    uintptr_t next = ahead->next;
    for (int64_t lines = (ahead->pace * points + 63) >> 6; lines--; next += ahead->step) {
        if (__builtin_expect(next >= ahead->end, 0)) next = next_run(ahead);
        __builtin_prefetch((void *)next, 0, 2);
    }
    ahead->next = next;
}

/* Prefetch during the butterfly with this index. A request has a fixed cost, so butterflies
 * make one only at every `period`-th index, and it covers the work of `period` butterflies. */
INLINE void prefetch_at_butterfly(prefetcher *ahead, int radix, int64_t index) {
    const int period = (radix < 8 ? 4 : 2) * (CACHE_LINE / BYTES);
    if ((index & (period - 1)) == 0) prefetch(ahead, radix * period);
}
