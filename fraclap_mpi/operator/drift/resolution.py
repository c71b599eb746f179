"""Warns of a result whose sign shows that the grid does not resolve the flow."""

from __future__ import annotations

import logging

from fraclap_mpi.fields.field import Field

# The scheme's ordinary undershoot beside a front stays below this fraction of max |u|.
_OVERSHOOT = 0.2


def warn_if_negative(u: Field, key: str) -> None:
    """Warn if u is far below zero. Collective.

    The caller has checked that the true solution cannot be negative. `key` is "drift" or
    "velocity", for the message.
    """
    if (least := u.min()) < -_OVERSHOOT * u.norm("max") and u.grid.comm.rank == 0:
        logging.getLogger(__name__).warning(
            f"The true solution cannot be negative, but u falls to {least:.3g}. The grid is too "
            f"coarse for this {key}, and the result may be far off. Raise n."
        )
