"""The discrete fractional Laplacian and its variants, with their preconditioners."""
