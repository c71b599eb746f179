"""Derivatives with respect to a coefficient κ = a² that is given as a field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fraclap_mpi.domain.padded_grid import ExteriorFunction
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.access import put_nodes
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.adjoint.exterior import OperatorDerivatives
from fraclap_mpi.operator.adjoint.far_field import derivative_wrt_extended_array
from fraclap_mpi.operator.base import DiscreteOperator
from fraclap_mpi.operator.varying_coefficient import VaryingCoefficientOperator


def no_flux_derivative(operator: DiscreteOperator, z: Array, u: Array) -> Array:
    """Return the derivative of ⟨z, K·u⟩ with respect to κ, for a no-flux boundary. Collective.

    It is per unit of each node's volume. In the symbols of `no_flux.regional`, the bilinear form is
    ½·Σ ω_ij·a_i·a_j·|t_ij|·(u_i − u_j)·(z_i − z_j). The sum over j of these terms, divided by the
    volume, is z·K·u + u·K·z − K·(u·z) at the node i.
    """
    domain = operator.domain
    z, u = (domain.apply_mask(x - domain.mean(x)) for x in (z, u))  # means would only add round-off
    terms = z * operator.product(u) + u * operator.product(z) - operator.product(u * z)
    return np.asarray(terms / np.where(domain.mask, 2 * operator.coefficient, np.inf))


def dirichlet_derivative(
    operator: VaryingCoefficientOperator,
    transposed: VaryingCoefficientOperator,
    weights: OperatorDerivatives,
    far_field: tuple[ExteriorFunction, Array] | None,
) -> Array:
    """Return a scalar's derivative with respect to κ, at all nodes of the box. Collective.

    `weights` says how the scalar depends on the operator. With L the operator for κ = 1, the matrix
    is A·x = a·L(a·x) − a·L(a)·x, and the boundary correction D is κ times that of L. `far_field` is
    the data g beyond the box with its product A·g, if there is any. A formula for κ is held fixed
    beyond the box. An array is extended by its outermost nodes, so their derivatives include the
    effect of that extension.
    """
    a, L, L_transposed = operator.root, operator.unscaled, transposed.unscaled
    by_root, by_diagonal, products = np.zeros(a.shape), np.zeros(a.shape), list(weights.products)
    if operator.correction is not None:
        if operator.is_faded:
            raise InputError(
                "There is no sensitivity to coefficient with boundary_correction where it jumps or "
                "is not resolved, since the correction is faded out by the size of such jumps. "
                "Turn the correction off."
            )
        # Where D has been raised to keep K's row sum from being negative, it is minus the row sum
        # of χ·A·χ, for the domain's mask χ.
        plain = operator.coefficient * np.asarray(L.correction)
        is_raised = operator.correction != plain
        by_root += 2 * weights.correction * plain / a * ~is_raised
        if operator.grid.comm.allreduce(int(is_raised.any())):
            products.append((-weights.correction * is_raised, operator.domain.mask.astype(float)))
    for y, x in products:
        by_root += y * L.box_product(a * x) + x * L_transposed.box_product(a * y)
        by_diagonal += y * x
    by_product = -a * by_diagonal  # the derivative by L(a)
    by_argument = L_transposed.box_product(by_product)
    if operator.formula is None:
        by_argument += _beyond_box(
            L, lambda at: operator.root_at(at) - operator.far_root, None, by_product
        )
        # L is applied to `a` minus its value far away, which is the value at the grid's last node.
        last = np.zeros(a.shape)
        put_nodes(L.grid, last, [np.array([count - 1]) for count in L.grid.shape], 1.0)
        by_argument -= last * L.grid.comm.allreduce(by_argument.sum())
    by_root += by_argument + by_diagonal * operator.coefficient_diagonal / a
    if far_field is not None:
        g, product = far_field
        by_root += weights.far * product / a

        def data(at: Sequence[Array]) -> Array:
            return np.asarray(operator.root_at(at) * g(at))

        if operator.formula is None:
            by_root += _beyond_box(L, data, g, weights.far * a)
    return np.asarray(by_root / (2 * a))


def _beyond_box(
    L: DiscreteOperator, data: ExteriorFunction, factor: ExteriorFunction | None, y: Array
) -> Array:
    """Return `derivative_wrt_extended_array` for L's far field, summed over its orders."""
    total = np.zeros(y.shape)
    for term, row_weights in L.constant_orders():
        quadrature = term.far_field_quadrature("The root of coefficient")
        total += derivative_wrt_extended_array(quadrature, data, factor, row_weights * y)
    return total
