"""Predicts a run's layout, memory, messages and time, without any field and without MPI."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import checkpoint_bytes, memory_factors, memory_per_rank
from fraclap_mpi.errors import require_integer
from fraclap_mpi.grid.decomposition import Decomposition, decompose
from fraclap_mpi.grid.mesh import format_shape, shape_of
from fraclap_mpi.operator import footprint
from fraclap_mpi.parallel.machine import format_bytes
from fraclap_mpi.studies.cluster import Cluster
from fraclap_mpi.studies.time_model import Job, recommend
from fraclap_mpi.transforms.compiled.library import WIDTHS

# Below this load balance of the transforms, the plan advises another decomposition.
_POOR_BALANCE = 0.75


def plan(case: Case, ranks: int | None, cluster: Cluster | None = None) -> dict[str, Any]:
    """Predict what a case needs on so many ranks, as `fraclap plan --json` prints it.

    With a `cluster`, that includes the time, and by default the ranks are those recommended.
    """
    shape, kind, engine = case.mesh.shape, case["grid.decomposition"], case["solver.engine"]
    ranks = None if ranks is None else require_integer("--ranks", ranks, least=1)
    stencils = max(memory_factors(case, owner).stencils for owner in case.key_prefixes)
    if cluster is None:
        return _sizes(case, decompose(shape, ranks or 1, kind), stencils)
    chosen = None if ranks is None else Job.on(cluster, shape, ranks, kind, engine)
    recommended = recommend(cluster, shape, kind, engine, chosen)
    job = chosen or recommended
    return {
        **_sizes(case, job.split, stencils),
        "cluster": asdict(cluster),
        "time": _times(job, stencils),
        "recommended": _times(recommended, stencils),
    }


def _sizes(case: Case, split: Decomposition, stencils: int) -> dict[str, Any]:
    """Predict the layout, the memory and the messages of a case with this decomposition."""
    engine = case["solver.engine"]
    # A product with several stencils takes one forward transform, and an inverse one for each.
    # `traffic` counts two transforms, one forward and one inverse.
    traffic = [
        (ranks, messages * (1 + stencils) // 2, size * (1 + stencils) // 2)
        for ranks, messages, size in traffic_of_all_ranks(split, engine)
    ]
    return {
        "nodes": case.mesh.size,
        "shape": split.shape,
        "ranks": split.ranks,
        "decomposition": split.kind,
        "process_grid": split.parts,
        "largest_block": shape_of(split.block(0)),
        "load_balance": 1 / split.imbalance,
        "transform_balance": footprint.load_balance(split, engine),
        "vector_bytes": footprint.vector_bytes(split, engine),
        "memory_per_rank": round(memory_per_rank(case, split)),
        "stencils": stencils,
        "messages_per_rank": max(messages for _, messages, _ in traffic),
        "bytes_per_rank": max(size for _, _, size in traffic),
        "messages": sum(ranks * messages for ranks, messages, _ in traffic),
        "bytes": sum(ranks * size for ranks, _, size in traffic),
        "checkpoint_bytes": checkpoint_bytes(case),
    }


def _times(job: Job, stencils: int) -> dict[str, Any]:
    """Predict a job's seconds for a matvec and its parts, and for an iteration."""
    matvec = job.product_time(stencils=stencils)
    return {
        "ranks": job.split.ranks,
        "ranks_per_node": job.cluster.ranks_per_node(job.split.ranks),
        "threads": job.threads,
        "matvec": asdict(matvec),
        "limit": matvec.limit,
        "iteration": job.iteration_time(stencils),
    }


def traffic_of_all_ranks(split: Decomposition, engine: str) -> Iterator[tuple[int, int, int]]:
    """Yield (ranks, messages, bytes) for each group of ranks that each send as much in a matvec.

    A large job has too many ranks to evaluate one by one. But a rank's traffic never rises along an
    axis of the process grid, and takes few distinct values. So bisection finds the groups.
    """
    owners = split.owners.reshape(split.parts[0], -1)

    @functools.cache
    def traffic(x: int, y: int) -> tuple[int, int]:
        return footprint.traffic(split, owners[x, y], engine)

    for xs in _constant_ranges(lambda x: traffic(x, 0), range(owners.shape[0])):
        for ys in _constant_ranges(functools.partial(traffic, xs[0]), range(owners.shape[1])):
            yield len(xs) * len(ys), *traffic(xs[0], ys[0])


def _constant_ranges(function: Callable[[int], object], indices: range) -> list[range]:
    """Cut a range into those on which a monotonic function is constant."""
    if function(indices[0]) == function(indices[-1]):
        return [indices]
    halves = indices[: len(indices) // 2], indices[len(indices) // 2 :]
    return [part for half in halves for part in _constant_ranges(function, half)]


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
    if "cluster" in model:
        del lines["messages per matvec"], lines["bytes per matvec"]  # they ignore shared memory
        lines |= _describe_time(model["cluster"], model["time"], model["recommended"])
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


def _describe_time(
    cluster: dict[str, Any], time: dict[str, Any], recommended: dict[str, Any]
) -> dict[str, str]:
    """Make the table's rows on the cluster, the time and the recommended ranks and threads."""
    matvec = time["matvec"]
    lines = {"cluster": "{nodes:,} node(s) of {cores} core(s)".format(**cluster)}
    parts = f"{_format_seconds(matvec['computation'])} of computation"
    if cluster["nodes"] > 1:
        rate, latency = 8e-9 * cluster["link_rate"], _format_seconds(cluster["link_latency"])
        lines["cluster"] += f"; links of {rate:.4g} Gbit/s and {latency}"
        size, messages = format_bytes(matvec["link_bytes"]), matvec["link_messages"]
        lines["between nodes"] = f"{size} a node and {messages:,} messages a rank, per matvec"
        parts += f", {_format_seconds(matvec['transfer'])} of transfer"
        parts += f", {_format_seconds(matvec['latency'])} of latency"
    choice = "{ranks:,} rank(s), {ranks_per_node} a node, with OMP_NUM_THREADS={threads}"
    lines["time per matvec"] = f"{_format_seconds(matvec['total'])}, by a model"
    lines["limited by"] = f"the {time['limit']}: {parts}"
    lines["time per iteration"] = f"{_format_seconds(time['iteration'])}, with the preconditioner"
    lines["recommended"] = choice.format(**recommended)
    if time != recommended:
        lines["recommended"] += f": {_format_seconds(recommended['iteration'])} per iteration"
        lines = {"planned for": choice.format(**time), **lines}
    return lines


def _format_seconds(seconds: float) -> str:
    """Format a time with two digits, which is all that the model can claim."""
    rounded = float(f"{seconds:.2g}")
    unit, size = ("s", 1) if rounded >= 1 else ("ms", 1e-3) if rounded >= 1e-3 else ("us", 1e-6)
    return f"{rounded / size:g} {unit}"


def _describe_engine(vector_bytes: int | None) -> str:
    """Name the transform engine that the plan assumes, from its SIMD width in bytes.

    Memory and messages depend on it, and a cluster's nodes may differ from this machine.
    """
    if vector_bytes is None:
        return "FFTW"
    return f"compiled, for nodes with {WIDTHS[vector_bytes]}, as a run here would be"
