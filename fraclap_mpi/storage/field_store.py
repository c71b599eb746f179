"""Our HDF5 format: distributed fields with their checksums, read back on any decomposition."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.grid.arrays import float_or_complex
from fraclap_mpi.grid.distributed_mesh import DistributedMesh
from fraclap_mpi.grid.field_data import FieldData
from fraclap_mpi.grid.mesh import AXES, Array, Block, cache_blocks, shift_block
from fraclap_mpi.parallel.collective import collective_errors, on_root
from fraclap_mpi.storage import checksums, hdf5, parallel_writer
from fraclap_mpi.storage.safe_reading import DamagedFileError, confirmed, read_from, reading

# 8 MiB a transfer: MPI-IO fails at 2 GiB, and each piece is read back beside its original.
TRANSFER_ITEMS = 2**20

# One block for a field, or a list of blocks for a stack of fields.
Blocks = Mapping[str, Array | Sequence[Array]]


def write_fields(
    path: str | os.PathLike[str],
    grid: DistributedMesh,
    fields: Blocks,
    *,
    inside: Array | None = None,
    attributes: Mapping[str, Any] | None = None,
    by_mode: Mapping[str, Sequence[float]] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write checksummed fields, and publish the file once it has been read back. Collective.

    An attribute named `u/a` goes to the dataset u. `by_mode` holds lists with one number for each
    field of a stack.
    """
    blocks = {
        label: np.asarray(block, float_or_complex(block.dtype))
        for label, block in _labelled(fields)
    }
    masks = {} if inside is None else {"inside": inside.view(np.uint8)}
    sums = {
        k: checksums.total(grid, checksums.share(grid, b.__getitem__)) for k, b in blocks.items()
    }
    header = json.dumps({**(metadata or {}), "checksums": sums})

    def lay_out(file: Any) -> None:
        file["metadata"] = np.bytes_(header)
        file["metadata"].attrs["crc32"] = np.uint32(zlib.crc32(header.encode()))
        axes = [_scale(file, AXES[axis], grid.axis(axis)) for axis in range(grid.ndim)]
        for name, value in fields.items():
            stack = [] if isinstance(value, np.ndarray) else [_mode_numbers(file, len(value))]
            kind = "c16" if np.iscomplexobj(value[0]) else "f8"
            _allocate(file, name, kind, stack + axes)
        for name in masks:
            _allocate(file, name, "u1", axes)
        for name, numbers in (by_mode or {}).items():
            _allocate(file, name, "f8", [file["mode"]])[...] = numbers
        for label, value in (attributes or {}).items():
            owner, _, name = label.rpartition("/")
            file[owner or "/"].attrs[name] = value

    def parts() -> Iterator[parallel_writer.Part]:
        for label, block in {**blocks, **masks}.items():
            for piece in cache_blocks(grid.local_shape, TRANSFER_ITEMS):
                name, place = _place(label, shift_block(piece, grid.local_slices))
                yield name, place, block[piece][(None,) * (len(place) - grid.ndim)]

    _write(Path(path), grid, lay_out, parts)


def write_unknowns(
    path: str | os.PathLike[str], unknowns: Mapping[str, FieldData], more: Blocks, **details: Any
) -> None:
    """`write_fields` for solutions on one domain, with further blocks beside them."""
    first, blocks = next(iter(unknowns.values())), {name: u.local for name, u in unknowns.items()}
    write_fields(path, first.grid, {**blocks, **more}, inside=first.inside, **details)


def write_points(path: Path, grid: DistributedMesh) -> None:
    """Write every node's position, `points[ix, iy, iz, axis]`, for XDMF. Collective."""
    shape = (*grid.shape, max(grid.ndim, 2))

    def parts() -> Iterator[parallel_writer.Part]:
        for piece in cache_blocks(grid.local_shape, TRANSFER_ITEMS // 16):
            nodes = shift_block(piece, grid.local_slices)
            axes = (*grid.coordinates_of(nodes), np.zeros(1))[: shape[-1]]
            yield "points", (*nodes, slice(0, shape[-1])), np.stack(np.broadcast_arrays(*axes), -1)

    _write(path, grid, lambda file: _dataset(file, "points", shape, "f8"), parts)


def read_metadata(path: Path) -> dict[str, Any]:
    """What `write_fields` was given as metadata. For one rank to call."""

    def read(file: Any) -> dict[str, Any]:
        if hdf5.stored_mesh(file, path) is None:
            raise ValueError("it has no format version")
        header = bytes(file["metadata"][()])
        if zlib.crc32(header) != file["metadata"].attrs["crc32"]:
            raise ValueError("its metadata fails the checksum")
        return dict(json.loads(header))

    return read_from(path, read)


def read_fields(
    path: Path, grid: DistributedMesh, names: Collection[str] | None = None
) -> dict[str, Any]:
    """This rank's blocks of some fields, or of all, checked against their sums. Collective."""

    def read(label: str, expected: int) -> Array:
        with collective_errors(grid.comm), reading(path) as file:
            block = np.empty(
                grid.local_shape, float_or_complex(file[label.partition("/")[0]].dtype)
            )
            for piece in cache_blocks(grid.local_shape, TRANSFER_ITEMS):
                name, place = _place(label, shift_block(piece, grid.local_slices))
                block[piece] = file[name][place]
        if checksums.total(grid, checksums.share(grid, block.__getitem__)) != expected:
            raise DamagedFileError(f"{path} is damaged: '{label}' fails its checksum.")
        return block

    fields: dict[str, Any] = {}
    for label, expected in on_root(grid.comm, lambda: read_metadata(path))["checksums"].items():
        name, _, number = label.partition("/")
        if names is None or name in names:
            block = confirmed(partial(read, label, expected))
            fields[name] = [*fields.get(name, []), block] if number else block
    return fields


def read_inside(path: Path, grid: DistributedMesh) -> Array | None:
    """This rank's block of the domain's mask. Collective."""
    with collective_errors(grid.comm):
        inside = read_from(
            path, lambda f: f["inside"][grid.local_slices] if "inside" in f else None
        )
    return None if inside is None else inside != 0


def _write(
    path: Path,
    grid: DistributedMesh,
    lay_out: Callable[[Any], object],
    parts: Callable[[], Iterator[parallel_writer.Part]],
) -> None:
    def with_heading(file: Any) -> None:
        file.attrs["format"] = np.bytes_(hdf5.FORMAT)
        file.attrs["format_version"] = hdf5.FORMAT_VERSION
        file.attrs.update(box=np.ravel(grid.box), n=grid.n, h=grid.h)
        lay_out(file)

    with grid.timers.phase("io"):
        parallel_writer.write(path, grid.comm, parallel_writer.Content(with_heading, parts))


def _dataset(file: Any, name: str, shape: tuple[int, ...], dtype: str) -> Any:
    """A dataset whose space is fixed now, so that filling it changes no metadata."""
    h5py = hdf5.load_h5py()
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), kind, space, properties))


def _allocate(file: Any, name: str, dtype: str, scales: Sequence[Any]) -> Any:
    dataset = _dataset(file, name, tuple(len(scale) for scale in scales), dtype)
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)  # xarray takes its coordinates from these
    return dataset


def _scale(file: Any, name: str, values: Array) -> Any:
    file[name] = values
    file[name].make_scale(name)
    return file[name]


def _mode_numbers(file: Any, count: int) -> Any:
    return file["mode"] if "mode" in file else _scale(file, "mode", np.arange(1, count + 1))


def _labelled(fields: Blocks) -> Iterator[tuple[str, Array]]:
    """A stack's fields are labelled name/0, name/1 and so on."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            yield name, value
        else:
            yield from ((f"{name}/{index}", block) for index, block in enumerate(value))


def _place(label: str, nodes: Block) -> tuple[str, Block]:
    """A labelled field's dataset, and where some of its nodes are in it."""
    name, _, number = label.partition("/")
    return name, (slice(int(number), int(number) + 1), *nodes) if number else nodes
