"""Products with distributed matrices that a fast transform diagonalises.

Such a product is a forward transform, a multiplication by the eigenvalues, and a backward
transform. The operator uses FFTs, and its preconditioner sine transforms. `engines` chooses between
two implementations: the C kernel in `compiled`, and FFTW.
"""

PLANNING_MODES = ("measure", "patient", "repeatable")
ENGINES = ("auto", "compiled", "fftw")
