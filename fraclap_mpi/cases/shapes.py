"""The shapes that `domain.shape` can name, and the keys of each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.geometry.facets import Polygon
from fraclap_mpi.geometry.shapes import Ball, Ellipsoid, Shape
from fraclap_mpi.grid.mesh import Mesh

# What makes each, and the keys of [domain] that are its arguments.
SHAPES: dict[str, tuple[Callable[..., Shape | None], tuple[str, ...]]] = {
    "box": (lambda: None, ()),
    "ball": (Ball, ("center", "radius")),
    "ellipsoid": (Ellipsoid, ("center", "radii")),
    "polygon": (Polygon, ("vertices", "holes")),
}


def settle_domain(
    values: dict[str, Any], mesh: Mesh, blaming: Callable[[str], AbstractContextManager[None]]
) -> tuple[Shape | None, bool]:
    """Fill in a case's [domain], and give its shape and whether it is less than the box."""
    ways: list[str] = [key for key in ("domain.inside", "domain.mask") if key in values]
    ways += ["domain.shape"] * (values.get("domain.shape", "box") != "box")
    if len(ways) > 1:
        raise InputError(f"{' and '.join(ways)} each give a domain. Keep one of them.")
    shape = values.setdefault("domain.shape", "box")
    make, names = SHAPES[shape]
    defaults = {"center": [(a + b) / 2 for a, b in mesh.box], "holes": []}
    for name in defaults.keys() & set(names):
        values.setdefault(f"domain.{name}", defaults[name])
    for name in dict.fromkeys(name for _, names in SHAPES.values() for name in names):
        if (f"domain.{name}" in values) != (name in names):
            verb = "needs" if name in names else "takes no"
            owners = (
                f"{kind} has {' and '.join(own)}"
                for kind, (_, own) in SHAPES.items()
                if name in own
            )
            raise InputError(
                f"domain.shape = '{shape}' {verb} domain.{name}. The shape {', and '.join(owners)}."
            )
    for key in ("domain.center", "domain.radii"):
        if len(values.get(key, mesh.box)) != mesh.ndim:
            with blaming(key):
                raise InputError(
                    f"{key} needs {mesh.ndim} numbers, one for each axis of the box. For "
                    "a decimal comma, write a point."
                )
    with blaming("domain.shape"):
        made = make(*(values[f"domain.{name}"] for name in names))
        if made is not None:
            made.require_within(mesh)
    return made, bool(ways)
