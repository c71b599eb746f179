/* The kernel's entry points are `transform_rows`, `transform_lines` and the three below. They trust
 * their arguments. `axis.py` checks them, and repeats the structures. */
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#define IN_PARALLEL _Pragma("omp parallel num_threads(along->threads) if (along->threads > 1)")
#define SHARED_OUT _Pragma("omp for schedule(guided)")
#define THREAD omp_get_thread_num()
#define PROCESSORS omp_get_num_procs()
#else
#define IN_PARALLEL
#define SHARED_OUT
#define THREAD 0
#define PROCESSORS 1
#endif

/* Each of these needs the ones before. */
#include "vectors.h"
#include "fetching.h"
#include "butterflies.h"
#include "passes.h"
#include "sine.h"
#include "lines.h"
#include "rows.h"

/* Raise it, here and in `library.py`, with any change to the arguments or the structures. */
int interface_version(void) { return 2; }

int widest_vector(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) return 64;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
    return 16;
}

/* OpenMP remembers them, even after OMP_PROC_BIND has tied this thread to one. */
int usable_processors(void) { return PROCESSORS; }
