"""Runs benchmarks, prints their tables, and stores them as data. Run nothing else meanwhile."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks import link, time_model, whole_runs
from benchmarks.launch import on_two_ranks
from fraclap_mpi.parallel import machine
from fraclap_mpi.studies.tables import as_text

BENCHMARKS = {
    "matvec": on_two_ranks("speed", "matvec"),
    "solve": on_two_ranks("speed", "solve"),
    "memory": whole_runs.memory,
    "comparisons": on_two_ranks("speed", "comparisons"),
    "link": link.overlap,
    "link-fields": link.fields,
    "model-node": on_two_ranks("time_model", "one_node"),
    "model-link": time_model.two_nodes,
    "iterations": on_two_ranks("speed", "iterations"),
    "paper": on_two_ranks("speed", "paper_table"),
    "disc": on_two_ranks("domains", "disc"),
    "accuracy": on_two_ranks("domains", "accuracy"),
    "outlines": on_two_ranks("outlines", "accuracy"),
    "outline-cost": on_two_ranks("outlines", "cost"),
    "operators": on_two_ranks("equations", "operators"),
    "equations": on_two_ranks("equations", "iterations"),
    "preconditioners": on_two_ranks("equations", "preconditioners"),
    "transport": on_two_ranks("transport", "iterations"),
    "transport-cost": on_two_ranks("transport", "products"),
    "sensitivities": on_two_ranks("sensitivities", "cost"),
    "time": on_two_ranks("time_steps", "against_release"),
    "time-scipy": on_two_ranks("time_steps", "against_scipy"),
    "ring": on_two_ranks("time_steps", "ring"),
    "caputo": on_two_ranks("caputo", "accuracy"),
    "caputo-cost": on_two_ranks("caputo", "cost"),
    "plan": whole_runs.plan,
    "large": whole_runs.large,
}
DEFAULTS = ["matvec", "solve", "memory"]

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument(
    "names", nargs="*", help=f"all, or some of {', '.join(BENCHMARKS)} (default: the first three)"
)
parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmark"))
arguments = parser.parse_args()
names = list(BENCHMARKS) if arguments.names == ["all"] else arguments.names or DEFAULTS
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"no such benchmark: {', '.join(unknown)}")
arguments.output.mkdir(parents=True, exist_ok=True)
hardware = f"{machine.processor()}, {len(machine.usable_cores())} cores"
print(hardware)
for name in names:
    rows = BENCHMARKS[name](arguments.output)
    record = {"format_version": 1, "hardware": hardware, "python": sys.version, "rows": rows}
    (arguments.output / f"{name}.json").write_text(json.dumps(record, indent=1))
    print(f"\n## {name}\n\n{as_text(rows)}", flush=True)
