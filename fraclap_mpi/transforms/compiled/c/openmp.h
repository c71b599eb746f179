/* OpenMP's functions. A compiler without OpenMP ignores the pragmas, and runs one thread. */
#pragma once
#ifdef _OPENMP
#include <omp.h>
#else
/* The index of the only thread. */
static inline int omp_get_thread_num(void) { return 0; }
/* The number of processors that one thread can use. */
static inline int omp_get_num_procs(void) { return 1; }
#endif
