"""One distributed "transform, multiply, transform back" for operator and preconditioner."""

PLANNING_MODES = ("measure", "patient", "repeatable")
ENGINES = ("auto", "compiled", "fftw")
