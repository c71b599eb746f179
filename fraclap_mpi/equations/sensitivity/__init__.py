"""How a functional of a stationary solution changes with the data, from one adjoint solve."""
