"""Draws the strong and weak scaling that `fraclap plan` predicts for a case on a cube."""

import sys
from pathlib import Path

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.sizing import memory_per_rank
from fraclap_mpi.plotting import style
from fraclap_mpi.studies.cluster import Cluster
from fraclap_mpi.studies.time_model import Job, recommend

CORES, NODE_BYTES = 64, 2**38
STRONG_NODES = [2**power for power in range(11)]
WEAK_SIZES = {1: 1024, 2: 1280, 8: 2048, 16: 2560, 64: 4096, 128: 5120, 512: 8192}  # n by nodes


def job_for(n: int, nodes: int, rate: str) -> Job:
    return recommend(Cluster.from_flags(nodes, CORES, rate), (n - 1,) * 3, "auto", "compiled")


def draw_strong(axes, case_file: Path) -> None:
    for n in (1024, 2048, 4096, 8192):
        case, times = Case.read(case_file, {"grid.n": n}), {}
        for nodes in STRONG_NODES:
            job = job_for(n, nodes, "100Gbit/s")
            if memory_per_rank(case, job.split) * job.split.ranks <= nodes * NODE_BYTES:
                times[nodes] = job.iteration_time()
        axes.loglog(list(times), list(times.values()), "o--", fillstyle="none", label=f"{n}³")
    axes.loglog([8, 256], [0.1, 0.1 / 32], ":", color="grey", label="ideal slope")
    axes.set(title="Strong scaling, at 100 Gbit/s")
    axes.set_xticks(STRONG_NODES[::2], labels=map(str, STRONG_NODES[::2]))


def draw_weak(axes) -> None:
    for rate in (25, 100, 400):
        jobs = (job_for(n, nodes, f"{rate}Gbit/s") for nodes, n in WEAK_SIZES.items())
        times = [job.iteration_time() for job in jobs]
        axes.semilogx(list(WEAK_SIZES), times, "o--", fillstyle="none", label=f"{rate} Gbit/s")
    axes.set(title="Weak scaling, with 1024³ unknowns a node", ylim=(0, None))
    ticks = list(WEAK_SIZES)[::2]
    axes.set_xticks(ticks, labels=[f"{nodes}\n{WEAK_SIZES[nodes]}³" for nodes in ticks])


if __name__ == "__main__":
    figure = style.new_figure(10, 4.2, dpi=90)
    strong, weak = figure.subplots(1, 2)
    draw_strong(strong, Path(sys.argv[1]))
    draw_weak(weak)
    for axes in (strong, weak):
        axes.set(xlabel=f"nodes of {CORES} cores", ylabel="predicted seconds per iteration")
        axes.tick_params(axis="x", which="minor", bottom=False)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.suptitle("A model, not a measurement", fontweight="bold")
    style.save(figure, sys.argv[2])
