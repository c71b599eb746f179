"""A model of a run on any number of ranks. It allocates no field and starts no MPI."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import checkpoint_bytes, memory_per_rank
from fraclap_mpi.errors import require_integer
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.grid.mesh import format_shape, shape_of
from fraclap_mpi.parallel.machine import format_bytes
from fraclap_mpi.transforms.layout import Layout, fourier_frequencies

_COMPLEX_BYTES = 16


def plan(case: Case, ranks: int) -> dict[str, Any]:
    shape = case.mesh.shape
    split = decompose(shape, require_integer("--ranks", ranks, least=1), case["grid.decomposition"])
    frequencies = fourier_frequencies(shape)
    traffic = [Layout(split, frequencies, rank).traffic() for rank in range(ranks)]
    return {
        "nodes": case.mesh.size,
        "shape": shape,
        "ranks": ranks,
        "decomposition": split.kind,
        "process_grid": split.parts,
        "largest_block": shape_of(split.block(0)),
        "load_balance": 1 / split.imbalance,
        "memory_per_rank": round(memory_per_rank(case, split)),
        "messages_per_rank": max(messages for messages, _ in traffic),
        "bytes_per_rank": _COMPLEX_BYTES * max(items for _, items in traffic),
        "messages": sum(messages for messages, _ in traffic),
        "bytes": _COMPLEX_BYTES * sum(items for _, items in traffic),
        "checkpoint_bytes": checkpoint_bytes(case),
    }


def describe(model: dict[str, Any]) -> str:
    size = {key: format_bytes(value) for key, value in model.items() if isinstance(value, int)}
    total = format_bytes(model["memory_per_rank"] * model["ranks"] * model["load_balance"])
    lines = {
        "grid": f"{format_shape(model['shape'])} = {model['nodes']:,} nodes",
        "process grid": f"{format_shape(model['process_grid'])} ({model['decomposition']})",
        "load balance": f"{model['load_balance']:.1%}; the largest block is "
        + format_shape(model["largest_block"]),
        "memory per rank": f"{size['memory_per_rank']}, plus the interpreter's own; {total} in all",
        "messages per matvec": "{messages_per_rank:,} a rank; {messages:,} in all".format(**model),
        "bytes per matvec": f"{size['bytes_per_rank']} a rank; {size['bytes']} in all",
        "checkpoint": size["checkpoint_bytes"],
    }
    if model["nodes"] >= 2**31:
        lines["note"] = "PETSc must be configured with --with-64-bit-indices"
    return "\n".join(f"{name:<20} {text}" for name, text in lines.items())
