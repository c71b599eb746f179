"""Derivatives of the discrete equations with respect to their data, contracted with an adjoint."""
