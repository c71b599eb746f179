"""The package's HDF5 format for distributed fields, which any number of ranks can read back.

Each field is one contiguous dataset, indexed [ix, iy, iz]. A *stack* of fields has a leading axis
"mode". The dataset "inside" is the domain's mask, and "metadata" is JSON with each field's checksum
and the caller's entries. The root's attributes give the format's version and the mesh.

The attribute "no_flux" marks fields with a no-flux boundary. The nodes' control volumes are not
stored, since they follow from the box or the mask.
"""

from __future__ import annotations

import json
import math
import os
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import AXES, Array, Block, cache_blocks, shift_block
from fraclap_mpi.grid.noise import SPLITMIX_INCREMENT, splitmix_finaliser
from fraclap_mpi.grid.volumes import box_volumes
from fraclap_mpi.parallel.collective import collective_errors, on_root
from fraclap_mpi.storage import hdf5, parallel_writer, safe_reading
from fraclap_mpi.storage.parallel_writer import Part

# Fields are transferred in pieces of 8 MiB, since an MPI-IO transfer of 2 GiB fails. Small pieces
# also bound the memory for the copy that is read back.
TRANSFER_ITEMS = 2**20
_HASHED_ITEMS = 2**15  # so many values are hashed at a time, and their temporaries stay in cache

# This rank's blocks by name: one for a field, or a list for a stack such as the eigenfunctions.
NamedBlocks = Mapping[str, Array | Sequence[Array]]


def write_fields(
    path: str | os.PathLike[str],
    grid: DistributedMesh,
    fields: NamedBlocks,
    *,
    inside: Array | None = None,
    attributes: Mapping[str, Any] | None = None,
    by_mode: Mapping[str, Sequence[float]] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write fields with their checksums to one file, which appears atomically. Collective.

    `inside` is this rank's block of the mask. An attribute named `u/a` goes to the dataset u,
    and one without a slash to the root. `by_mode` holds lists with one number for each field of a
    stack, such as the eigenvalues. `read_metadata` gives `metadata` back.
    """
    blocks = {key: np.asarray(b, float_or_complex(b.dtype)) for key, b in _labelled_blocks(fields)}
    masks = {} if inside is None else {"inside": inside.view(np.uint8)}
    checksums = {label: field_checksum(grid, block) for label, block in blocks.items()}
    header = json.dumps({**(metadata or {}), "checksums": checksums})

    def lay_out(file: Any) -> None:
        """Create the metadata, the coordinates, the empty datasets and the attributes."""
        file.attrs["format"] = np.bytes_(hdf5.FORMAT)
        file.attrs["format_version"] = hdf5.FORMAT_VERSION
        file.attrs.update(box=np.ravel(grid.box), n=grid.n, h=grid.h)
        file["metadata"] = np.bytes_(header)
        file["metadata"].attrs["crc32"] = np.uint32(zlib.crc32(header.encode()))
        axes = [_dimension_scale(file, AXES[axis], grid.axis(axis)) for axis in range(grid.ndim)]
        for name, value in fields.items():
            is_stack = not isinstance(value, np.ndarray)
            if is_stack and "mode" not in file:
                _dimension_scale(file, "mode", np.arange(1, len(value) + 1))
            dtype = "c16" if np.iscomplexobj(value[0]) else "f8"
            _dataset_on_axes(file, name, dtype, [file["mode"], *axes] if is_stack else axes)
        for name in masks:
            _dataset_on_axes(file, name, "u1", axes)
        for name, numbers in (by_mode or {}).items():
            _dataset_on_axes(file, name, "f8", [file["mode"]])[...] = numbers
        for label, value in (attributes or {}).items():
            owner, _, name = label.rpartition("/")
            file[owner or "/"].attrs[name] = value

    def parts() -> Iterator[Part]:
        """Yield this rank's values in pieces, each as (dataset's name, index in it, values)."""
        for label, block in {**blocks, **masks}.items():
            for piece in cache_blocks(grid.local_shape, TRANSFER_ITEMS):
                name, place = _locate(label, shift_block(piece, grid.local_slices))
                yield name, place, block[piece][(None,) * (len(place) - grid.ndim)]

    with grid.timers.phase("io"):
        parallel_writer.write(Path(path), grid.comm, lay_out, parts)


def write_unknowns(
    path: Path, unknowns: Mapping[str, FieldData], more: NamedBlocks, **details: Any
) -> None:
    """Write solution fields with their common mask, and `more` blocks beside them. Collective.

    `details` are keyword arguments of `write_fields`.
    """
    first = next(iter(unknowns.values()))
    blocks = {name: u.local for name, u in unknowns.items()}
    if first.volumes is not None:
        details["attributes"] = {**details.get("attributes", {}), "no_flux": 1}
    write_fields(path, first.grid, {**blocks, **more}, inside=first.inside, **details)


def read_metadata(path: Path) -> dict[str, Any]:
    """Return the metadata that `write_fields` stored, with the checksums. Not collective."""

    def read(file: Any) -> dict[str, Any]:
        """Parse the metadata, once its CRC and the format's version have been checked."""
        if hdf5.stored_mesh(file, path) is None:
            raise ValueError("it has no format version")
        header = bytes(file["metadata"][()])
        if zlib.crc32(header) != file["metadata"].attrs["crc32"]:
            raise ValueError("its metadata fails the checksum")
        return dict(json.loads(header))

    return safe_reading.read_stored_file(path, read)


def read_fields(
    path: Path, grid: DistributedMesh, names: Collection[str] | None = None
) -> dict[str, Any]:
    """Read this rank's blocks of the named fields, or of all, and verify them. Collective.

    A stack comes back as a list of blocks. A wrong checksum raises a `DamagedFileError`.
    """

    def read(label: str, expected: int) -> Array:
        """Read this rank's block of one field, and compare the checksum. Collective."""
        with collective_errors(grid.comm), safe_reading.reading(path) as file:
            dataset = file[label.partition("/")[0]]
            block = np.empty(grid.local_shape, float_or_complex(dataset.dtype))
            for piece in cache_blocks(grid.local_shape, TRANSFER_ITEMS):
                _, place = _locate(label, shift_block(piece, grid.local_slices))
                block[piece] = dataset[place]
        if field_checksum(grid, block) != expected:
            message = f"{path} is damaged: '{label}' fails its checksum."
            raise safe_reading.DamagedFileError(message)
        return block

    fields: dict[str, Any] = {}
    for label, expected in on_root(grid.comm, lambda: read_metadata(path))["checksums"].items():
        name, _, number = label.partition("/")
        if names is None or name in names:
            block = safe_reading.retry_reading(partial(read, label, expected))
            fields[name] = [*fields.get(name, []), block] if number else block
    return fields


def read_domain_mask(path: Path, grid: DistributedMesh) -> Array | None:
    """Read this rank's block of the domain's mask, or None if none is stored. Collective."""

    def read_mask(file: Any) -> Array | None:
        return file["inside"][grid.local_slices] != 0 if "inside" in file else None

    with collective_errors(grid.comm):
        return safe_reading.read_stored_file(path, read_mask)


def read_volumes(path: Path, grid: DistributedMesh) -> Array | None:
    """Read this rank's block of the nodes' volumes, or None without a no-flux wall. Collective."""

    def read(file: Any) -> Array | None:
        if "no_flux" not in file.attrs:
            return None
        return 1.0 * file["inside"][grid.local_slices] if "inside" in file else box_volumes(grid)

    with collective_errors(grid.comm):
        return safe_reading.read_stored_file(path, read)


def _empty_dataset(file: Any, name: str, shape: tuple[int, ...], dtype: str) -> Any:
    """Create a dataset whose space is allocated at once, and left unfilled.

    Writing its values later changes no HDF5 metadata, so each rank can do that independently.
    """
    h5py = hdf5.load_h5py()
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    datatype, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), datatype, space, properties))


def _dataset_on_axes(file: Any, name: str, dtype: str, scales: Sequence[Any]) -> Any:
    """Create an empty dataset with one axis for each of the given dimension scales."""
    dataset = _empty_dataset(file, name, tuple(len(scale) for scale in scales), dtype)
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)  # xarray takes its coordinates from these
    return dataset


def _dimension_scale(file: Any, name: str, values: Array) -> Any:
    """Store an axis's coordinates as an HDF5 dimension scale, and return that dataset."""
    file[name] = values
    file[name].make_scale(name)
    return file[name]


def _labelled_blocks(fields: NamedBlocks) -> Iterator[tuple[str, Array]]:
    """Yield this rank's array of each field with a label: its name, or name/0, … in a list."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            yield name, value
        else:
            yield from ((f"{name}/{index}", block) for index, block in enumerate(value))


def _locate(label: str, nodes: Block) -> tuple[str, Block]:
    """Return the dataset's name and the index of `nodes` in it, for a label like u or modes/2."""
    name, _, number = label.partition("/")
    return name, (slice(int(number), int(number) + 1), *nodes) if number else nodes


def field_checksum(grid: DistributedMesh, block: Array) -> int:
    """Return a checksum of a field that does not depend on the decomposition. Collective.

        checksum = Σ_k scramble(bits_k + SPLITMIX_INCREMENT·(k + 1))  mod 2^64

    Here k is a node's index in the whole array, in C order, and bits_k is its value's bit pattern.
    The sum can be taken in any order, and the term in k exposes values that have changed places.
    """
    total = 0
    strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)]
    for piece in cache_blocks(grid.local_shape, _HASHED_ITEMS):
        nodes = shift_block(piece, grid.local_slices)
        indices = np.ix_(*(np.arange(n.start, n.stop, dtype=np.uint64) for n in nodes))
        axes = zip(indices, strides, strict=True)
        offsets = (index * np.uint64(stride) * SPLITMIX_INCREMENT for index, stride in axes)
        salts = sum(offsets, SPLITMIX_INCREMENT)  # SPLITMIX_INCREMENT·(k + 1)
        values = block[piece]
        total += int(splitmix_finaliser(values.real.view(np.uint64) + salts).sum())
        if np.iscomplexobj(values):  # as if the imaginary parts followed the real ones
            salts += np.uint64(grid.size * int(SPLITMIX_INCREMENT) % 2**64)
            total += int(splitmix_finaliser(values.imag.view(np.uint64) + salts).sum())
    return int(grid.comm.allreduce(total)) % 2**64
