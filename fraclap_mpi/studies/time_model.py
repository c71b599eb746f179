"""A model of the time that a product and an iteration take on a cluster. It does not start MPI.

A product begins and ends with transforms along the last axis, which together take the time L. In
between, the other transforms take W, and the exchange between nodes takes

    E = (bytes that a node sends) / rate + (messages that a rank sends to other nodes) · latency.

The compiled engine works on one of its k chunks while others travel, so it needs

    L + max(W, E) + min(W, E) / k,

and FFTW's engine, which waits for each exchange, needs L + W + E. The counts come from the engines'
own layouts, for the busiest rank. The constants are timings on one node, with no link involved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.decomposition import Decomposition, best_decomposition, decompose
from fraclap_mpi.grid.mesh import format_shape
from fraclap_mpi.operator import footprint
from fraclap_mpi.studies.cluster import Cluster
from fraclap_mpi.transforms.compiled import library
from fraclap_mpi.transforms.compiled.tiling import Tiling, best_tiling, routes

# A core transforms a line of length m forward and back in (its bytes)·log2(m) times this many
# seconds. The keys are the C kernel's vector widths in bytes. `scripts/benchmark model-node`
# compares the values with timings.
_KERNEL_SECONDS = {64: 3.1e-11, 32: 3.8e-11, 16: 7.4e-11}
_FFTW_SECONDS = 9e-11
# The transform along the last axis also reads the field from memory, and turns it into tiles.
_LAST_AXIS_FACTOR = 2.0
# A core's seconds for an unknown in the vector operations of an iteration, which use no threads.
_VECTOR_SECONDS = 2e-9
_SUMS_PER_ITERATION = 3
# The share of the kernel's time that threads do not shorten. Two are 1.85 times as fast as one.
_SERIAL_SHARE = 0.08
# Set-up uses no threads, so more ranks are preferred even if an iteration is slower by this factor.
_RANKS_ALLOWANCE = 1.05


@dataclass(frozen=True)
class ProductTime:
    """The predicted seconds of one product, and of its parts, which overlap."""

    total: float
    computation: float
    transfer: float  # what the link's rate costs
    latency: float  # what the link's latency costs
    link_bytes: int  # that a node sends
    link_messages: int  # that a rank sends to other nodes

    @property
    def limit(self) -> str:
        """Name the largest part: "computation", "link rate" or "link latency"."""
        if self.computation >= self.transfer + self.latency:
            return "computation"
        return "link rate" if self.transfer >= self.latency else "link latency"


@dataclass(frozen=True)
class Job:
    """The ranks of a decomposition, spread evenly over a cluster, with this transform engine."""

    cluster: Cluster
    split: Decomposition
    engine: str

    @classmethod
    def on(
        cls, cluster: Cluster, shape: tuple[int, ...], ranks: int, kind: str, engine: str
    ) -> Job:
        """Decompose a grid as a run on so many ranks of this cluster would."""
        return cls(cluster, decompose(shape, ranks, kind, cluster.machines(ranks)), engine)

    @property
    def threads(self) -> int:
        """The threads of a rank: all the cores that it has, if its engine can use them."""
        cores = self.cluster.cores // self.cluster.ranks_per_node(self.split.ranks)
        return cores if self._is_compiled else 1

    def product_time(self, is_sine: bool = False, stencils: int = 1) -> ProductTime:
        """Predict a product with the operator, or with the sine preconditioner.

        Several `stencils` share one forward transform, and each has an inverse one.
        """
        widths = library.widths() if self._is_compiled else [16]
        tiling = best_tiling(self.split, 0, is_sine, 4 if is_sine else 8, widths)
        round_trips = (1 + stencils) / 2
        last, others = (round_trips * seconds for seconds in self._transform_seconds(tiling))
        size, messages = (round(round_trips * count) for count in self._link_traffic(tiling))
        transfer, latency = size / self.cluster.link_rate, messages * self.cluster.link_latency
        shorter, longer = sorted([others, transfer + latency])
        chunks = tiling.blocks.chunk_count() if self._is_compiled else 1
        total = last + longer + shorter / chunks
        return ProductTime(total, last + others, transfer, latency, size, messages)

    def iteration_time(self, stencils: int = 1) -> float:
        """Predict the seconds of a conjugate gradient iteration with the sine preconditioner."""
        products = self.product_time(False, stencils).total + self.product_time(True).total
        vectors = _VECTOR_SECONDS * math.prod(self.split.local_shape(0))
        sums = _SUMS_PER_ITERATION * math.log2(self.cluster.nodes) * self.cluster.link_latency
        return products + vectors + sums

    @property
    def _is_compiled(self) -> bool:
        """Whether the C kernel, and not FFTW, does the transforms."""
        return footprint.uses_kernel(self.split, self.engine)

    def _transform_seconds(self, tiling: Tiling) -> tuple[float, float]:
        """Return the seconds of the transforms along the last axis, and along the others."""
        along_x, *_, along_last = passes = [m * math.log2(m) for m in tiling.lengths]
        itemsize = tiling.width // tiling.lanes
        last = _LAST_AXIS_FACTOR * itemsize * math.prod(tiling.local_shape[:-1]) * along_last
        per_block = along_x if len(self.split.shape) > 1 else 0
        if tiling.planes is not None:
            lines_along_x = tiling.n_spectra * len(tiling.planes.assigned_items())
            per_block = tiling.plane_x * passes[1] + lines_along_x * along_x
        others = 2 * tiling.width * len(tiling.blocks.assigned_items()) * per_block
        seconds = _KERNEL_SECONDS[tiling.width] if self._is_compiled else _FFTW_SECONDS
        seconds *= _SERIAL_SHARE + (1 - _SERIAL_SHARE) / self.threads
        return seconds * last, seconds * others

    def _link_traffic(self, tiling: Tiling) -> tuple[float, float]:
        """Return the bytes that the fullest node sends to others, and a rank's messages to them."""
        split, cluster = self.split, self.cluster
        if cluster.nodes == 1:
            return 0, 0
        machines = cluster.machines(split.ranks)
        # The share of a rank's traffic that leaves its node, compared with a node for each rank.
        leaving = float(
            split.traffic_between_machines(machines)
            / split.traffic_between_machines(range(split.ranks))
        )
        if self._is_compiled:
            size, messages = tiling.traffic()[1], self._joined_messages(tiling, machines)
        else:  # FFTW sends rank to rank, and its sine transform a quarter of a product's bytes
            count, size = footprint.traffic(split, 0, self.engine)
            size, messages = size // (4 if tiling.is_sine else 1), round(leaving * count)
        return leaving * size * cluster.ranks_per_node(split.ranks), messages

    def _joined_messages(self, tiling: Tiling, machines: Sequence[int]) -> int:
        """Count rank 0's messages in the compiled engine, where each holds a whole node's data."""
        by_place = np.take(machines, self.split.owners)
        total = 0
        for layout, repeats in tiling.transposes():
            if layout.gathered is not None:
                peers = np.moveaxis(by_place, layout.gathered, 0).reshape(len(layout.pairs), -1)
                sources, destinations = routes(peers[:, 0].tolist(), peer=0)
                served = sum(map(layout.chunk_count, destinations))
                total += repeats * (served + len(sources) * layout.chunk_count())
        return total


def recommend(
    cluster: Cluster, shape: tuple[int, ...], kind: str, engine: str, fallback: Job | None = None
) -> Job:
    """Return the division of each node into ranks and threads with the quickest iteration.

    If the grid cannot be decomposed for any such division, return `fallback`, if that is given.
    """
    per_node = [count for count in range(cluster.cores, 0, -1) if cluster.cores % count == 0]
    totals = (cluster.nodes * count for count in per_node)
    feasible = [ranks for ranks in totals if best_decomposition(shape, ranks, kind)]
    if not feasible and fallback is not None:
        return fallback
    if not feasible:
        remedy = "fewer --nodes, or a larger n" if len(shape) > 1 else "--nodes 1, since it is 1D"
        raise InputError(
            f"A grid of {format_shape(shape)} cannot be divided among {cluster.nodes:,} nodes with "
            f"decomposition '{kind}'. Use {remedy}."
        )
    jobs = [Job.on(cluster, shape, ranks, kind, engine) for ranks in feasible]
    times = [job.iteration_time() for job in jobs]
    return next(j for j, t in zip(jobs, times, strict=True) if t <= _RANKS_ALLOWANCE * min(times))
