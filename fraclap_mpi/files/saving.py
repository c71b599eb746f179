"""`Field.save`."""

from __future__ import annotations

import os

from fraclap_mpi.files import store
from fraclap_mpi.grid.field import Field


def save(u: Field, path: str | os.PathLike[str]) -> None:
    store.write_fields(path, u.grid, {"u": u.local}, inside=u.inside)
