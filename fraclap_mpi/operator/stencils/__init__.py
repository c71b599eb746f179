"""The entries of the Toeplitz matrix, for each discretisation of the kernel."""
