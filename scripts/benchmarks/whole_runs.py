"""Benchmarks that need new processes: peak memory, the plan's model, and the largest grids."""

import json
import statistics
import tempfile
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from benchmarks import released
from benchmarks.launch import Rows, mpirun
from benchmarks.peak_memory import run_and_measure
from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import memory_per_rank
from fraclap_mpi.cases.text import parse_settings
from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.parallel import machine
from fraclap_mpi.studies.plan import plan as model_of

Summary = dict[str, Any]
EXAMPLES = resources.files("fraclap_mpi.examples")
SQUARE = ("poisson-2d", "domain.boundary_correction=false")
CUBE = (*SQUARE, "grid.box=[[-1,1],[-1,1],[-1,1]]")
# Applies the operator as often as its last argument says.
PRODUCTS = """import sys, fraclap_mpi as fl
ndim, n, kind, count = sys.argv[1:]
grid = fl.Grid([(-1, 1)] * int(ndim), int(n), decomposition=kind)
A, u = fl.FractionalLaplacian(grid, 1.5, planning="repeatable"), grid.field()
for _ in range(int(count)): A.apply(u, u)"""


def case(example: str, *settings: str) -> Case:
    return Case.read(str(EXAMPLES / f"{example}.toml"), parse_settings(settings))


def run(
    folder: Path, ranks: int, example: str, *settings: str, is_release: bool = False
) -> Summary:
    """Run an example, with this package or the last release. Its peak memory is added as "pss"."""
    package, path = ("fraclap_released", released.FOLDER) if is_release else ("fraclap_mpi", None)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        words = ["-m", package, "run", EXAMPLES / f"{example}.toml", "-o", scratch, "--no-plot"]
        words += [word for setting in settings for word in ("--set", setting)]
        pss = run_and_measure(ranks, *words, path=path)
        return {**json.loads(Path(scratch, "summary.json").read_text()), "pss": pss}


def peak(folder: Path, ranks: int, n: int, *what: str) -> int:
    """All ranks' peak memory in a run, less that of the same case on a tiny grid."""
    tiny, large = (run(folder, ranks, *what, f"grid.n={size}")["pss"] for size in (20, n))
    return large - tiny


def memory(folder: Path) -> Rows:
    """Poisson's peak bytes for each unknown, without those of a run on a tiny grid."""
    released.build()
    rows = []
    for is_release in (True, False):
        measure = partial(run, folder, 2, is_release=is_release)
        tiny = measure(*SQUARE, "grid.n=20")["pss"]
        for what, n in ((SQUARE, 2048), (CUBE, 192)):
            runs = [measure(*what, f"grid.n={n}") for _ in range(2 if is_release else 3)]
            sizes = [(each["pss"] - tiny) / each["unknowns"] for each in runs]
            row = {"Poisson, 2 ranks": f"{n}^{len(runs[0]['shape'])}"}
            row["version"] = "last release" if is_release else "now"
            row["bytes an unknown"] = round(statistics.median(sizes), 1)
            low, _, high = statistics.quantiles(sizes, method="inclusive")
            rows.append({**row, "spread": f"{low:.1f}-{high:.1f}"})
    return rows


def plan(folder: Path) -> Rows:
    """`fraclap plan` against real runs. Open MPI's own monitor counts the bytes."""
    rows = []
    for ranks, n, *what in (
        (1, 2048, *SQUARE),
        (4, 3000, *SQUARE),
        (16, 4096, *SQUARE),
        (3, 192, *CUBE),
        (4, 200, *CUBE, "grid.decomposition=pencil"),
        (16, 256, *CUBE, "grid.decomposition=pencil"),
        (2, 160, "bubbles-3d", "time.end=0.001"),
        (2, 2048, "fisher-kpp", "time.end=0.2", "output.snapshot_times=[]"),
        (2, 2048, "exit-time"),
        (2, 2048, "l-shape"),
        (2, 2048, "exit-time", "domain.exterior=x"),
        (2, 160, *CUBE, "domain.shape=ball", "domain.radius=1", "solver.preconditioner=multigrid"),
        (2, 2048, "labyrinth"),
        (2, 2048, *SQUARE, "domain.far_field=x"),
        (2, 768, "drum", "solver.rtol=1e-3"),
        (2, 1024, "gray-scott", "time.end=100", "output.snapshot_times=[]"),
        (2, 1024, "wave-packet", "time.end=0.02", "output.snapshot_times=[]"),
        (2, 1024, "wave-packet", "time.end=0.02", "output.snapshot_times=[]", "time.tolerance=0"),
        (2, 1024, "gray-scott", "time.end=5", "output.snapshot_times=[]", "time.tolerance=0"),
        (2, 1024, "spinodal", "time.end=0.002", "output.snapshot_times=[]"),
        (2, 1024, "soliton"),
        (2, 1536, *SQUARE, "problem.potential=100*x^2 - 9"),
        (2, 2048, *SQUARE, "horizon=0.3"),
        (2, 1536, "variable-coefficient"),
        (2, 1024, "variable-order"),
    ):
        checked = case(*what, f"grid.n={n}")
        model, used = model_of(checked, ranks), peak(folder, ranks, n, *what) / ranks
        row = {"case": " ".join(w for w in what if "box" not in w and "end" not in w), "n": n}
        row.update({"axes": checked.mesh.ndim, "ranks": ranks, "MiB a rank": round(used / 2**20)})
        row["model / measured"] = round(model["memory_per_rank"] / used, 2)
        if what[0] == "poisson-2d" and ranks > 1:
            sent, messages = traffic(ranks, checked.mesh.ndim, n, checked["grid.decomposition"])
            row["bytes, model - measured"] = model["bytes"] - sent
            row["messages, model - measured"] = model["messages"] - messages
        rows.append(row)
    return rows


def traffic(ranks: int, ndim: int, n: int, kind: str) -> tuple[int, int]:
    """The bytes and the messages that one more product adds to a job."""
    before, after = (_monitored(ranks, ndim, n, kind, products) for products in (0, 1))
    return after[0] - before[0], after[1] - before[1]


def _monitored(ranks: int, *arguments: object) -> tuple[int, int]:
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"enable": "1", "enable_output": "3", "filename": f"{scratch}/rank"}
        options = [
            w for key, value in settings.items() for w in ("--mca", f"pml_monitoring_{key}", value)
        ]
        options += ["-x", "FRACLAP_SHARED_MEMORY=0"]  # as between nodes
        mpirun(ranks, "-c", PRODUCTS, *arguments, options=tuple(options))
        lines = [
            line.split()
            for path in Path(scratch).iterdir()
            for line in path.read_text().splitlines()
        ]
    sent = [words for words in lines if words[:1] == ["E"] and words[1] != words[2]]
    return sum(int(words[3]) for words in sent), sum(int(words[5]) for words in sent)


def large(folder: Path) -> Rows:
    """384³, and the largest cube that the memory check lets through."""

    def fits(n: int) -> bool:
        needed = 2 * memory_per_rank(case(*CUBE, f"grid.n={n}"), decompose((n - 1,) * 3, 2))
        return needed < 0.97 * machine.available_memory()

    sizes = range(2048, 384, -1)
    rows = []
    for n in (384, next(filter(fits, sizes), 384)):
        summary = run(folder, 2, *CUBE, f"grid.n={n}")
        row = {"n": n, "unknowns": f"{summary['unknowns']:,}", "iterations": summary["iterations"]}
        row.update(
            {f"{name}, s": round(summary["seconds"][name], 1) for name in ("setup", "solve", "io")}
        )
        rows.append({**row, "peak memory": machine.format_bytes(summary["pss"])})
    return rows
