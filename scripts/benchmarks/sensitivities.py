"""The cost of all sensitivities of a solution, in units of the solve that gave it."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fraclap_mpi as fl
from benchmarks import timing

DISC, DATA = fl.Ball((0, 0), 0.8), "(1 + x - y)*max(1 - x^2, 0)^3*max(1 - y^2, 0)^3"
CORRECTED = {"domain": DISC, "boundary_correction": True}
# The options of the operator and of the solve.
PROBLEMS = {
    "disc": ({"domain": DISC}, {"exterior": DATA}),
    "correction": (CORRECTED, {"exterior": DATA}),
    "correction, no data": (CORRECTED, {}),
    "correction, formula": ({**CORRECTED, "domain": "x^4 + y^4 < 0.4"}, {"exterior": DATA}),
    "drift": ({"domain": DISC}, {"exterior": DATA, "drift": ["5*y", "-5*x"]}),
    "varying order": ({"domain": DISC, "alpha": "1.3 + 0.3*x"}, {"exterior": DATA}),
    "varying coefficient": ({"domain": DISC, "coefficient": "2 + tanh(x)"}, {}),
    "coefficient as an array": ({"domain": DISC, "coefficient": "2 + tanh(x)"}, {}),
    "tempering": ({"domain": DISC, "tempering": 2}, {}),
    "far field": ({"domain": DISC}, {"far_field": "1/(1 + x^2 + y^2)"}),
    "no flux": ({"boundary": "no-flux"}, {}),
}


def cost(_folder: Path, n: int = 256, rounds: int = 3) -> Iterator[dict[str, Any]]:
    """The time of all five sensitivities over that of a Poisson solve, on the square."""
    logging.disable(logging.WARNING)
    grid = fl.Grid([(-1, 1), (-1, 1)], n)
    for name, (options, keys) in PROBLEMS.items():
        if name.endswith("array"):
            options = {**options, "coefficient": grid.field(options["coefficient"])}
        set_up = partial(fl.FractionalLaplacian, grid, **{"alpha": 1.5, **options})
        solve = partial(fl.solve_poisson, set_up(), "1 + x", potential=1, **keys)
        found, solved, built = timing.laps([partial(find_all, solve()), solve, set_up], rounds)
        both = timing.ratio(name, found, [sum(pair) for pair in zip(solved, built, strict=True)])
        yield {**timing.ratio(name, found, solved), "over set-up and solve": both["ratio"]}
    logging.disable(logging.NOTSET)


def find_all(solution: fl.Solution) -> None:
    dict(solution.sensitivities("exp(x - y^2)"))
