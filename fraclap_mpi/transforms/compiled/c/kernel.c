/* The compiled kernel: batched FFTs and sine transforms, with one line of data in each SIMD lane.
 *
 *   vectors.h            SIMD vectors, complex arithmetic on them, and their transposition
 *   prefetch.h           prefetching of the next line while the current one is transformed
 *   butterflies.h        DFTs of a few points
 *   passes.h             the mixed-radix FFT of one line
 *   sine.h               the DST-I of one line
 *   interpolated_sine.h  its approximation for awkward lengths
 *   lines.h              `transform_lines`, the entry point for every axis but the last
 *   rows.h               `transform_rows`, the entry point for the last axis
 *   openmp.h             OpenMP's functions, or their stand-ins
 *
 * The entry points trust their arguments. `axis.py` checks them, and repeats the structures. */
#include "lines.h"
#include "openmp.h"
#include "rows.h"

/* The version of the exported interface, by which Python recognises a stale build. Raise it, here
 * and in `library.py`, with any change to the arguments or the structures. */
int interface_version(void) { return 3; }

/* The width in bytes of the widest vectors that this processor supports. */
int widest_vector(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) return 64;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
    return 16;
}

/* The number of processors that this process may use. OpenMP remembers it, even after
 * OMP_PROC_BIND has tied the calling thread to one of them. */
int usable_processors(void) { return omp_get_num_procs(); }
