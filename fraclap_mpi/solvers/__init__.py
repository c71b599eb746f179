"""Linear and nonlinear solvers and time schemes, on PETSc's KSP and SNES."""
