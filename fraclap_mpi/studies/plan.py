"""Predicts a run's layout, memory and messages, without allocating a field or starting MPI."""

from __future__ import annotations

from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import checkpoint_bytes, memory_factors, memory_per_rank
from fraclap_mpi.errors import require_integer
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.grid.mesh import format_shape, shape_of
from fraclap_mpi.operator import footprint
from fraclap_mpi.parallel.machine import format_bytes
from fraclap_mpi.transforms.compiled.library import WIDTHS

# Below this load balance of the transforms, the plan advises another decomposition.
_POOR_BALANCE = 0.75


def plan(case: Case, ranks: int) -> dict[str, Any]:
    """Predict what a case needs on so many ranks, as `fraclap plan --json` prints it."""
    shape, engine = case.mesh.shape, case["solver.engine"]
    split = decompose(shape, require_integer("--ranks", ranks, least=1), case["grid.decomposition"])
    traffic = [footprint.traffic(split, rank, engine) for rank in range(ranks)]
    # A product with several stencils takes one forward transform, and an inverse one for each.
    # `traffic` counts two transforms, one forward and one inverse.
    stencils = max(memory_factors(case, owner).stencils for owner in case.key_prefixes)
    traffic = [(m * (1 + stencils) // 2, size * (1 + stencils) // 2) for m, size in traffic]
    return {
        "nodes": case.mesh.size,
        "shape": shape,
        "ranks": ranks,
        "decomposition": split.kind,
        "process_grid": split.parts,
        "largest_block": shape_of(split.block(0)),
        "load_balance": 1 / split.imbalance,
        "transform_balance": footprint.load_balance(split, engine),
        "vector_bytes": footprint.vector_bytes(split, engine),
        "memory_per_rank": round(memory_per_rank(case, split)),
        "stencils": stencils,
        "messages_per_rank": max(messages for messages, _ in traffic),
        "bytes_per_rank": max(size for _, size in traffic),
        "messages": sum(messages for messages, _ in traffic),
        "bytes": sum(size for _, size in traffic),
        "checkpoint_bytes": checkpoint_bytes(case),
    }


def describe(model: dict[str, Any]) -> str:
    """Format the result of `plan` as a table, with notes on what may go wrong."""
    size = {key: format_bytes(value) for key, value in model.items() if isinstance(value, int)}
    total = format_bytes(model["memory_per_rank"] * model["ranks"] * model["load_balance"])
    lines = {
        "grid": f"{format_shape(model['shape'])} = {model['nodes']:,} nodes",
        "process grid": f"{format_shape(model['process_grid'])} ({model['decomposition']})",
        "load balance": f"{model['load_balance']:.1%}; the largest block is "
        + format_shape(model["largest_block"]),
        "transforms": _describe_engine(model["vector_bytes"]),
        "memory per rank": f"{size['memory_per_rank']}, plus the interpreter's own; {total} in all",
        "messages per matvec": "{messages_per_rank:,} a rank; {messages:,} in all".format(**model),
        "bytes per matvec": f"{size['bytes_per_rank']} a rank; {size['bytes']} in all",
        "checkpoint": size["checkpoint_bytes"],
    }
    notes = []
    if model["nodes"] >= 2**31:
        notes.append("PETSc must be configured with --with-64-bit-indices")
    if model["stencils"] > 1:
        notes.append(f"alpha varies, so a matvec combines up to {model['stencils']} stencils")
    if (balance := model["transform_balance"]) < _POOR_BALANCE:
        is_3d_slab = model["decomposition"] == "slab" and len(model["shape"]) == 3
        remedy = 'grid.decomposition = "pencil"' if is_3d_slab else "fewer ranks, with threads"
        notes.append(f"the transforms' load balance is only {balance:.0%}. Try {remedy}")
    rows = [*lines.items(), *(("note", note) for note in notes)]
    return "\n".join(f"{name:<20} {text}" for name, text in rows)


def _describe_engine(vector_bytes: int | None) -> str:
    """Name the transform engine that the plan assumes, from its SIMD width in bytes.

    Memory and messages depend on it, and a cluster's nodes may differ from this machine.
    """
    if vector_bytes is None:
        return "FFTW"
    return f"compiled, for nodes with {WIDTHS[vector_bytes]}, as a run here would be"
