"""Linear solves, Newton, time stepping and eigenvalues. The only layer that imports PETSc."""
