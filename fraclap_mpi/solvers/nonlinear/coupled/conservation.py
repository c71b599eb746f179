"""Sums of species that a system conserves, each of which leaves a stationary state undetermined.

If Σ c_i·r_i does not depend on u, as when species only turn into each other, the stationary
equations do not determine Σ c_i·u_i:

- at every node, if none of these species moves (a *local* law);
- in its mean over the domain, between closed walls (a *global* law).

The state that is sought keeps the guess's value of each such sum, as a run in time would. The
departure from that value is the law's *violation*. It is multiplied by a rate λ, and subtracted
from the defect r + s − K·v of one species, the law's *pivot*. That makes the Jacobian invertible.
Without a net source, the same conserved sum of the original defects is 0, so the violation is 0 at
a root.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.domain.domain import Domain
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.grid.noise import noise
from fraclap_mpi.parallel.collective import global_max
from fraclap_mpi.solvers.linear.no_flux import may_be_disconnected, require_connected
from fraclap_mpi.solvers.species import Species

# A combination of the reactions counts as constant if it varies by less than this fraction of them.
_CONSTANT = 2e-14
_LEAST_COEFFICIENT = 1e-9


@dataclass
class ConservationLaw:
    """A conserved sum: its `coefficients` c, and the species whose equation enforces it."""

    coefficients: Array
    is_local: bool
    pivot: int = 0

    def of(self, domain: Domain, stack: Array) -> Array:
        """Return the conserved quantity of a stack on this rank's block. Collective."""
        total = np.tensordot(self.coefficients, stack, 1)
        return total if self.is_local else domain.mean(total) * domain.mask

    def describe(self, species: Sequence[Species]) -> str:
        """Name the species that enter the sum."""
        return " and ".join(species[i].name for i in np.flatnonzero(self.coefficients))


def find_laws(
    species: Sequence[Species], rate: Callable[[Array], Array], guess: Array, sizes: Array
) -> list[ConservationLaw]:
    """Find independent laws, the local ones first, from the `rate` near the guess. Collective."""
    domain, indices = species[0].operator.domain, range(len(species))
    immobile = [i for i in indices if not species[i].operator.diagonal_entry]
    if not immobile and not domain.is_closed:
        return []
    changes = _sampled_changes(domain, rate, guess, sizes)
    local = [ConservationLaw(c, True) for c in _null_space(changes, immobile)]
    laws = with_pivots(local, species, sizes)
    if domain.is_closed:
        others = [i for i in indices if all(law.pivot != i for law in laws)]
        laws += [ConservationLaw(c, False) for c in _null_space(changes, others)]
    for law in laws:
        mobile = [i for i in np.flatnonzero(law.coefficients) if i not in immobile]
        if mobile and all(may_be_disconnected(species[i].operator) for i in mobile):
            require_connected(species[mobile[0]].operator)
        if not all(species[i].operator.is_conservative for i in np.flatnonzero(law.coefficients)):
            raise InputError(
                f"The reactions conserve a sum of {law.describe(species)}, but a drift does not. "
                'So with boundary = "no-flux" nothing tells which stationary state is meant. Give '
                "a velocity in place of the drift, or run the system in time."
            )
    return laws


def is_violated_near(
    law: ConservationLaw, domain: Domain, rate: Callable[[Array], Array], v: Array
) -> bool:
    """Tell whether Σ c_i·r_i differs between v and v/2 by far more than round-off. Collective.

    If the law holds, that sum does not depend on the state. At the states that `find_laws` samples,
    round-off in fast reactions can hide one that is 1e14 times slower. Near a solution the fast
    rates almost vanish, so it shows. Perturbations of 1e-3 estimate the round-off: they change the
    rounding errors fully, but a true violation far less than halving v does.
    """
    grid, c = domain.grid, law.coefficients
    sums, round_off = [], np.zeros(grid.local_shape)
    with np.errstate(all="ignore"):
        for state in (v, v / 2):
            r = rate(state)
            sums.append(np.tensordot(c, r, 1))
            round_off += _CONSTANT * np.tensordot(abs(c), abs(r), 1)
            for seed in range(3):
                disturbed = rate(state * (1 + 1e-3 * noise(*grid.coordinates, seed=seed)))
                round_off += abs(np.tensordot(c, disturbed, 1) - sums[-1])
        both = np.array([abs(sums[0] - sums[1]), round_off]).reshape(2, -1)
    change, bound = global_max(grid.comm, both[:, np.isfinite(both).all(axis=0)].max(1, initial=0))
    return bool(change > 20 * bound)


def with_pivots(
    laws: Sequence[ConservationLaw], species: Sequence[Species], sizes: Array
) -> list[ConservationLaw]:
    """Give each law its largest species as its pivot, and eliminate that from the later laws.

    The round-off of a violation then disturbs no species that is much smaller than the others. A
    global law prefers a species that moves, since one that does not may hardly react at some nodes.
    """
    preference = np.array([1 if unknown.operator.diagonal_entry else 1e-4 for unknown in species])
    sizes, reduced = np.maximum(sizes, 1e-100 * sizes.max() or 1), list[ConservationLaw]()
    for law in laws:
        c = law.coefficients
        for earlier in reduced:
            removed = c[earlier.pivot] * earlier.coefficients
            c = np.where(abs(c - removed) > _LEAST_COEFFICIENT * abs(c), c - removed, 0.0)
        pivot = int(np.argmax(abs(c) * sizes * (1 if law.is_local else preference)))
        reduced.append(ConservationLaw(c / c[pivot], law.is_local, pivot))
    return reduced


def _sampled_changes(
    domain: Domain, rate: Callable[[Array], Array], guess: Array, sizes: Array
) -> Array:
    """Return a small matrix C for which C·c = 0 if Σ c_i·r_i is the same at all sampled states.

    The changes in r between random states form a matrix with a column for each species, and a row
    for each node and sample. C is the triangular factor of its QR factorisation.
    """
    grid, count = domain.grid, len(guess)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)

    def sample(number: int) -> Array:
        """Evaluate r at a random state above the guess, as [node, species].

        Sample 1 lies far below it instead, since saturated kinetics change only there by much more
        than their round-off.
        """
        seeds = range(number * count, (number + 1) * count)
        uniform = np.array([(1 + noise(*grid.coordinates, seed=seed)) / 2 for seed in seeds])
        state = guess + sizes.reshape(-1, *[1] * grid.ndim) * uniform
        return rate(state * 1e-8**uniform if number == 1 else state).reshape(count, -1).T

    with np.errstate(all="ignore"):
        first, factors = sample(0), [np.zeros((count, count))]
        for number in range(1, 4 + 4 * count // domain.size):
            change = sample(number) - first
            is_finite = np.isfinite(change).all(axis=1, keepdims=True)
            factors.append(np.asarray(np.linalg.qr(np.where(is_finite, change, 0.0), "r")))
    gathered = grid.comm.allgather(np.linalg.qr(np.vstack(factors), "r"))
    return np.asarray(grid.comm.bcast(np.linalg.qr(np.vstack(gathered), "r")))


def _null_space(changes: Array, columns: list[int]) -> list[Array]:
    """Return a basis of the vectors c with changes·c = 0 whose nonzero entries lie in `columns`.

    Each vector writes one column as a combination of earlier ones, so it has few nonzero entries.
    """
    norms = np.linalg.norm(changes, axis=0)
    norms[norms == 0] = 1
    unit, independent, basis = changes / norms, list[int](), []
    for column in columns:
        c = np.zeros(len(norms))
        c[column] = 1
        if independent:
            c[independent] = -np.linalg.lstsq(unit[:, independent], unit[:, column], rcond=None)[0]
        if np.linalg.norm(unit @ c) > _CONSTANT * np.linalg.norm(c):
            independent.append(column)
        else:
            basis.append(np.where(abs(c) > _CONSTANT * 100, c / norms, 0.0))
    return basis
