"""mpi4py's `MPI`, imported on first use.

That import starts MPI. Commands such as `fraclap plan` and `fraclap scaling` read cases, and so
import the equations, on login nodes and before they launch jobs of their own.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _LazyMPI:
    """A stand-in for the module `mpi4py.MPI`, which imports it when an attribute is first read."""

    def __getattr__(self, name: str) -> Any:
        """Fetch an attribute from the real module, and keep it for later look-ups."""
        if name.startswith("_"):  # tools that inspect modules must not start MPI
            raise AttributeError(name)
        value = self.__dict__[name] = getattr(import_module("mpi4py.MPI"), name)
        return value


if TYPE_CHECKING:
    from mpi4py import MPI as MPI
else:
    MPI = _LazyMPI()
