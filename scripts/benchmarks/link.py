"""A matvec on two hosts: what it sends over their link, and how that overlaps with its work."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.launch import Rows, two_hosts

N = 2048


def fields(folder: Path) -> Rows:
    with two_hosts(folder) as job:
        return job("link", "against_the_release", "a:2,b:2", 1000)


def against_the_release(_folder: Path) -> Iterator[dict[str, Any]]:
    """Each letter of a deal is a rank's host. The world's ranks are dealt out as aabb."""
    import fraclap_mpi as fl
    from benchmarks import released
    from benchmarks.timing import WORLD, laps, ratio

    deals = {"aabb": [0, 1, 2, 3], "abab": [0, 2, 1, 3], "aab": [0, 1, 2]}
    packages = released.load(), fl
    for kind, deal in [*(("pencil", deal) for deal in deals), ("slab", "aabb")]:
        is_used = WORLD.rank in deals[deal]
        comm = WORLD.Split(is_used, deals[deal].index(WORLD.rank) if is_used else 0)
        tasks = [_product(package, comm, kind) if is_used else None for package in packages]
        row = ratio(f"last release / now, 128^3, {kind}s, ranks {deal}", *laps(tasks, 5))
        for name, task in zip(("last release", "now"), tasks, strict=True):
            sizes = [_link_bytes(task) / (8 * 127**3) for _ in range(3)]
            row[f"fields, {name}"] = f"{min(sizes):.3f}-{max(sizes):.3f}"
        yield row


def _product(package: Any, comm: Any, kind: str) -> Any:
    grid = package.Grid([(-1, 1)] * 3, 128, comm=comm, decomposition=kind)
    return partial(package.FractionalLaplacian(grid, 1.5).apply, grid.field(1), grid.field())


def _link_bytes(task: Any) -> int:
    """The bytes that cross the link during a task, in both directions, by the kernel's counters."""
    from benchmarks.timing import WORLD, seconds

    def counted() -> int:
        counters = Path("/proc/net/dev").read_text().partition("wire:")[2].split()
        return int(counters[0]) + int(counters[8])

    WORLD.Barrier()
    before = counted()
    seconds(task)
    return counted() - before


def overlap(folder: Path) -> Rows:
    """On links over which the exchange takes about as long as the work."""
    with two_hosts(folder) as job:
        matching = job("link", "matching_rate", "a:1,b:1")[0]["mbit"]
        return [
            {**row, "limit": f"{mbit}mbit" if mbit else "off"}
            for mbit in (None, round(matching), round(matching / 3))
            for row in job("link", "against_the_longer", "a:1,b:1", mbit)
        ]


def _contenders() -> tuple[list[Any], int]:
    """The matvec, its work with no exchange and its exchange with no work, and a rank's bytes."""
    from benchmarks import speed
    from fraclap_mpi.operator import footprint
    from fraclap_mpi.operator.laplacian import discrete_operator
    from fraclap_mpi.transforms.compiled import axis

    whole, work, exchange = (speed.product(2, N) for _ in range(3))
    filters = [discrete_operator(task.func.__self__)._convolution for task in (work, exchange)]
    for each, keeps_work in zip(filters, (True, False), strict=True):
        is_work = (getattr(call, "__module__", "") == axis.__name__ for call in each._calls)
        each._calls = [
            call for call, kind in zip(each._calls, is_work, strict=True) if kind == keeps_work
        ]
    filters[1]._rows = lambda *_: None
    grid = speed.cube(2, N)
    return [whole, work, exchange], footprint.traffic(grid.decomposition, 0, "compiled")[1]


def matching_rate(_folder: Path) -> Iterator[dict[str, Any]]:
    from benchmarks.timing import race

    tasks, size = _contenders()
    yield {"mbit": 8 * size / race(tasks[1:2], 9)[0] / 1e6}


def against_the_longer(_folder: Path) -> Iterator[dict[str, Any]]:
    from benchmarks.timing import laps, ratio

    whole, work, exchange = laps(_contenders()[0], 11)
    yield ratio("exchange / work", exchange, work)
    yield ratio(f"matvec / the longer, {N}^2", whole, list(map(max, work, exchange)))
