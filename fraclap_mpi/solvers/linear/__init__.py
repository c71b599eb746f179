"""Linear systems and eigenvalue problems."""
