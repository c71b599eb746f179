"""The cluster that `fraclap plan` plans for: its nodes, their cores and the link between them."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from fraclap_mpi.errors import InputError, require_integer

DEFAULT_RATE, DEFAULT_LATENCY = "100Gbit/s", "2us"
# The plan lists every rank's node, which bounds what it can do in reasonable time and memory.
_MOST_CORES = 2**22
_NUMBER = r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RATE = re.compile(_NUMBER + r"([kKmMgGtT]?)(bit|b|B)(?:/s|ps)?")
_LATENCY = re.compile(_NUMBER + r"(s|ms|us|µs|μs|ns)")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Cluster:
    """Equal nodes, each with one link to a network that is never the bottleneck itself."""

    nodes: int
    cores: int  # on each node
    link_rate: float  # the bytes a second that a node can send, and receive at the same time
    link_latency: float  # the seconds that a message costs, whatever its size

    @classmethod
    def from_flags(
        cls,
        nodes: int | None = None,
        cores: int | None = None,
        link_rate: str | None = None,
        link_latency: str | None = None,
        ranks: int | None = None,
    ) -> Cluster:
        """Check the flags of `fraclap plan`. By default, there is a core for each of the `ranks`.

        >>> Cluster.from_flags(nodes=4, link_rate="8 Gbit/s", link_latency="1ms", ranks=10)
        Cluster(nodes=4, cores=3, link_rate=1000000000.0, link_latency=0.001)
        """
        nodes = require_integer("--nodes", 1 if nodes is None else nodes, least=1)
        if cores is None:
            if ranks is None:
                raise InputError("To predict the time, give --cores, the cores of each node.")
            cores = math.ceil(require_integer("--ranks", ranks, least=1) / nodes)
        cores = require_integer("--cores", cores, least=1)
        if nodes * cores > _MOST_CORES:
            raise InputError(
                f"{nodes:,} node(s) of {cores:,} cores are more than the {_MOST_CORES:,} cores "
                "that a plan can take. Lower --nodes or --cores."
            )
        rate = _parse_rate(DEFAULT_RATE if link_rate is None else link_rate)
        latency = _parse_latency(DEFAULT_LATENCY if link_latency is None else link_latency)
        return cls(nodes, cores, rate, latency)

    def machines(self, ranks: int) -> list[int]:
        """Return each rank's node, if the ranks are spread evenly and in order."""
        if ranks < self.nodes:
            raise InputError(
                f"--ranks {ranks} leaves some of the {self.nodes} nodes without a rank. Give at "
                f"least {self.nodes}, or fewer --nodes."
            )
        if ranks > self.nodes * self.cores:
            raise InputError(
                f"--ranks {ranks} does not suit {self.nodes} node(s) of {self.cores} core(s). Give "
                f"from {self.nodes} to {self.nodes * self.cores}, or leave --ranks out."
            )
        return [rank * self.nodes // ranks for rank in range(ranks)]

    def ranks_per_node(self, ranks: int) -> int:
        """Return the number of ranks on the fullest node."""
        return math.ceil(ranks / self.nodes)


def _parse_rate(text: str) -> float:
    """Convert a rate such as "100Gbit/s" or "12.5 GB/s" to bytes a second."""
    if found := _RATE.fullmatch(text.strip()):
        number, prefix, unit = found.groups()
        rate = float(number) * _PREFIXES[prefix.lower()] / (1 if unit == "B" else 8)
        if 1 <= rate < math.inf:
            return rate
    raise InputError(
        f"--link-rate must be at least 1B/s, in decimal units as in 100Gbit/s or 12.5GB/s, and not "
        f"'{text}'."
    )


def _parse_latency(text: str) -> float:
    """Convert a time such as "2us" to seconds."""
    found = _LATENCY.fullmatch(text.strip())
    if found and (latency := float(found[1]) * _SECONDS[found[2]]) <= 60:
        return latency
    raise InputError(
        f"--link-latency must be from 0s to 60s, with a unit as in 2us or 0.1ms, not '{text}'."
    )
