"""Derivatives of zᵀ·F with respect to the data, for the residual F and an adjoint solution z.

They are taken in reverse mode. A name `by_x` holds the derivative of a scalar with respect to x,
and to *pull back* a step is to turn the derivative with respect to its output into that with
respect to its input.
"""
