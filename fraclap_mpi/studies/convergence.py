"""A convergence study of the user's own case."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.execute import execute
from fraclap_mpi.equations.base.results import Eigenpairs, Evolution, Result, Solution
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.plotting.curves import draw_curves, observed_order
from fraclap_mpi.storage import file_system
from fraclap_mpi.studies import tables


def study(
    case_with: Callable[[dict[str, Any]], Case], key: str, values: Sequence[float], folder: Path
) -> tables.Rows:
    """Run the case at each value of "grid.n" or "time.dt", and write a table and a plot.

    In space, a case with `exact` gives errors. Otherwise each run is compared with the next,
    on the coarser grid. So is each time step, since the error in space would hide its own.
    """
    comm, in_space = MPI.COMM_WORLD, key == "grid.n"
    values = sorted(set(values), reverse=not in_space)
    cases = [case_with({key: value}) for value in values]
    if not in_space and cases[0]["time.tolerance"]:
        logging.getLogger(__name__).warning("time.tolerance is left out, so that dt is the step")
        cases = [case_with({key: value, "time.tolerance": 0}) for value in values]
    exact = in_space and all(s is not None for s in cases[0].equation().exact_solutions().values())
    _check_refinement(values, in_space, exact)
    if not in_space and values[0] > cases[0]["time.end"]:
        raise InputError(f"dt = {values[0]:g} is longer than the run. Choose smaller time steps.")
    if in_space and not all(case.mesh.fills_box or case.is_masked for case in cases):
        logging.getLogger(__name__).warning(
            "a side of the box is no multiple of h, so its effective length changes with n and "
            "orders can be erratic"
        )
    on_root(comm, lambda: file_system.make_folder(folder))
    results = (execute(case, None, comm) for case in cases)
    measured = (
        map(_errors, results)
        if exact
        else itertools.starmap(_differences, itertools.pairwise(results))
    )
    name = "h" if in_space else "dt"
    steps = [case.mesh.h if in_space else case[key] for case in cases]
    rows: list[dict[str, Any]] = []
    curves: dict[str, tuple[list[float], list[float]]] = {}
    for case, step, norms in zip(cases, steps, measured, strict=False):
        rows.append({"n": case.mesh.n, name: step})
        for norm, size in norms.items():
            sizes = curves.setdefault(norm, ([], []))
            sizes[0].append(step)
            sizes[1].append(size)
            rows[-1][norm] = size
            rows[-1][f"{norm.split('_')[0]}_order"] = (
                observed_order(*sizes) if len(rows) > 1 else None
            )

    def write() -> None:
        tables.write_csv(folder / "convergence.csv", rows)
        size = "error" if exact else "difference from the next finer run"
        labelled = {norm.replace("_", " "): curve for norm, curve in curves.items()}
        draw_curves({"": labelled}, folder / "convergence.png", name, size)

    on_root(comm, write)
    return rows


def _check_refinement(values: Sequence[float], in_space: bool, exact: bool) -> None:
    if len(values) < (2 if exact else 3):
        raise InputError(f"An order needs at least {2 if exact else 3} different values. Add one.")
    ratios = np.divide(values[1:], values[:-1])
    if not exact and (np.ptp(ratios) > 1e-9 or (in_space and ratios[0] % 1)):
        raise InputError(
            "Successive differences need one ratio throughout, and grids that share nodes. "
            "Double n, or halve dt, from each run to the next."
        )


def _errors(result: Result) -> dict[str, float]:
    assert not isinstance(result, Eigenpairs) and result.errors is not None
    return {f"{norm}_error": size for norm, size in result.errors.items()}


def _differences(coarse: Result, fine: Result) -> dict[str, float]:
    if isinstance(coarse, Eigenpairs) or isinstance(fine, Eigenpairs):
        assert isinstance(coarse, Eigenpairs) and isinstance(fine, Eigenpairs)
        return {"eigenvalue_difference": float(np.abs(coarse.values - fine.values).max())}
    pairs = zip(_unknowns(coarse), _unknowns(fine), strict=True)
    differences = [u - resample(finer, u.grid) for u, finer in pairs]
    return {
        "max_difference": max(each.norm("max") for each in differences),
        "l2_difference": math.hypot(*(each.norm() for each in differences)),
    }


def _unknowns(result: Solution | Evolution) -> list[Field]:
    species = result.species if isinstance(result, Evolution) else None
    return list(species.values()) if species else [result.u]
