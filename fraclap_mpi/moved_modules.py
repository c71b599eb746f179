"""Keeps the pickles of earlier releases loading, although their classes have moved.

A pickle names each class by its module. Those old names are imported as the present modules.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PRESENT_NAMES = {
    "fraclap_mpi.files.stored": "fraclap_mpi.storage.safe_reading",
    "fraclap_mpi.grid.field": "fraclap_mpi.fields.field",
    "fraclap_mpi.grid.grid": "fraclap_mpi.fields.field",
    "fraclap_mpi.grid.split": "fraclap_mpi.grid.distributed_mesh",
    "fraclap_mpi.grid.geometry": "fraclap_mpi.geometry",
    "fraclap_mpi.grid.geometry.facets": "fraclap_mpi.geometry.facets",
    "fraclap_mpi.grid.geometry.shapes": "fraclap_mpi.geometry.shapes",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`, which answers for the old names alone."""

    def find_spec(self, name: str, *_where: object) -> ModuleSpec | None:
        """Offer to load a module if it is one that has moved."""
        return ModuleSpec(name, self) if name in _PRESENT_NAMES else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        """Leave it to Python to make the placeholder module."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Put the present module in the placeholder's place."""
        sys.modules[placeholder.__name__] = import_module(_PRESENT_NAMES[placeholder.__name__])
