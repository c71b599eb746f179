"""The shapes that `domain.shape` can name, and the keys of each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.geometry.facets import Polygon
from fraclap_mpi.geometry.shapes import Ball, Ellipsoid, Shape
from fraclap_mpi.grid.mesh import Mesh

# The constructor of each shape, and the keys of [domain] that are its arguments.
SHAPES: dict[str, tuple[Callable[..., Shape | None], tuple[str, ...]]] = {
    "box": (lambda: None, ()),
    "ball": (Ball, ("center", "radius")),
    "ellipsoid": (Ellipsoid, ("center", "radii")),
    "polygon": (Polygon, ("vertices", "holes")),
}


def complete_domain(
    values: dict[str, Any], mesh: Mesh, locating: Callable[[str], AbstractContextManager[None]]
) -> tuple[Shape | None, bool]:
    """Check a case's [domain], and fill its defaults into `values`.

    Return the exact shape, if any, and whether the domain is less than the box. `locating(key)`
    adds the key's line to an error.
    """
    domain_keys: list[str] = [key for key in ("domain.inside", "domain.mask") if key in values]
    shape = values.setdefault("domain.shape", "box")
    if shape != "box":
        domain_keys.append("domain.shape")
    if len(domain_keys) > 1:
        raise InputError(f"{' and '.join(domain_keys)} each give a domain. Keep one of them.")
    make, names = SHAPES[shape]
    defaults = {"center": [(a + b) / 2 for a, b in mesh.box], "holes": []}
    for name in defaults.keys() & set(names):
        values.setdefault(f"domain.{name}", defaults[name])
    for name in dict.fromkeys(name for _, names in SHAPES.values() for name in names):
        if (f"domain.{name}" in values) != (name in names):
            verb = "needs" if name in names else "takes no"
            hint = _shapes_with(name)
            raise InputError(f"domain.shape = '{shape}' {verb} domain.{name}. The shape {hint}.")
    for key in ("domain.center", "domain.radii"):
        if len(values.get(key, mesh.box)) != mesh.ndim:
            with locating(key):
                raise InputError(
                    f"{key} needs {mesh.ndim} numbers, one for each axis of the box. For "
                    "a decimal comma, write a point."
                )
    with locating("domain.shape"):
        made = make(*(values[f"domain.{name}"] for name in names))
        if made is not None:
            made.require_within(mesh)
    return made, bool(domain_keys)


def _shapes_with(name: str) -> str:
    """Say which shapes take a key, as in "ball has center and radius"."""
    shapes = {shape: names for shape, (_, names) in SHAPES.items() if name in names}
    return ", and ".join(f"{shape} has {' and '.join(names)}" for shape, names in shapes.items())
