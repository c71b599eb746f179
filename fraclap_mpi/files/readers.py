"""Small readers. Each gives an object with `shape`, `dtype` and indexing by a block."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.grid.mesh import Array

# Smoothed edges and JPEG leave some grey, but a picture that is mostly grey is not a mask.
_MOST_GREY = 0.25


def choose_array(arrays: Mapping[str, Any], name: str | None) -> Any:
    """The named array, or else the only one that has the most axes."""
    if name is not None:
        if name.lstrip("/") not in arrays:
            raise InputError(f"It has no array '{name}'. {suggestion(name, arrays)}")
        return arrays[name.lstrip("/")]
    axes = {key: sum(count > 1 for count in array.shape) for key, array in arrays.items()}
    candidates = [key for key in arrays if axes[key] == max(axes.values())]
    if len(candidates) != 1:
        raise InputError(
            f"It holds {len(candidates)} arrays that could be meant ({', '.join(candidates)}). "
            'Name one with dataset = "...".'
        )
    return arrays[candidates[0]]


def open_image(path: Path) -> Array:
    """True where the picture is white, indexed [ix, iy] with y pointing up as it is seen."""
    from PIL import Image, ImageOps

    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored) or stored
        if image.mode.startswith("I"):
            grey = np.asarray(image) >> 8
        else:
            canvas = Image.new("RGBA", image.size, "black")  # transparent counts as outside
            grey = np.asarray(Image.alpha_composite(canvas, image.convert("RGBA")).convert("L"))
    if np.mean((grey > 63) & (grey < 192)) > _MOST_GREY:
        raise InputError("It is not black and white. Paint the domain white and the rest black.")
    return grey[::-1].T > 127
