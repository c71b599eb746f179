"""Poisson, time stepping and eigenvalues. The only layer that imports PETSc."""
