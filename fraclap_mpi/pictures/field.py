"""`Field.plot`."""

from __future__ import annotations

import os
from functools import partial

from fraclap_mpi.grid.field import Field, gather_block
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.pictures import drawing


def plot(u: Field, path: str | os.PathLike[str], title: str) -> None:
    outline = None if u.inside is None else partial(gather_block, u.grid, u.inside)
    views = drawing.views(u.grid, partial(gather_block, u.grid, u.local), outline)
    on_root(u.grid.comm, lambda: drawing.draw_field(views, path, title))
