"""The keys under [species.NAME], of which a system has one set for each of its unknowns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from fraclap_mpi.cases.text import normal_key

PREFIX = "species."


def split(key: str) -> tuple[str, str]:
    """Split "species.v.alpha" into ("v", "alpha"). Any other key gives ("", key)."""
    name, dot, rest = key.removeprefix(PREFIX).partition(".")
    return (name, rest) if key.startswith(PREFIX) and dot else ("", key)


def template(key: str) -> str:
    """Replace the species in a key by "NAME", as in "species.NAME.alpha"."""
    name, rest = split(key)
    return f"{PREFIX}NAME.{rest}" if name else key


def spellings(tables: Mapping[str, Any], keys: Iterable[str]) -> dict[str, str]:
    """Map each species' normalised name to the user's spelling, which also names its dataset."""
    sections = (t for key, t in tables.items() if normal_key(key) == "species")
    written = {normal_key(n): str(n) for t in sections if isinstance(t, Mapping) for n in t}
    return {name: written.get(name, name) for name, _ in map(split, keys) if name}
