"""A convergence study of a user's case, under refinement in space or in time."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np

from fraclap_mpi.cases.case import Case
from fraclap_mpi.cases.execute import execute
from fraclap_mpi.equations.base.results import Eigenpairs, Evolution, Result, Solution, fields_of
from fraclap_mpi.equations.ground_state import GroundState
from fraclap_mpi.errors import InputError
from fraclap_mpi.fields.field import Field
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.petsc.sparse import resample
from fraclap_mpi.plotting.curves import draw_curves, observed_order
from fraclap_mpi.storage import file_system
from fraclap_mpi.studies import tables

_log = logging.getLogger(__name__)


def convergence_study(
    case_with: Callable[[dict[str, Any]], Case], key: str, values: Sequence[float], folder: Path
) -> tables.Rows:
    """Run a case at each value of the key "grid.n" or "time.dt", and write a table and a plot.

    `case_with` returns the case with some keys overridden. In space, a case with `exact` gives
    errors. Otherwise each run is compared with the next, on the coarser grid. In time that is
    always done, since the error in space would hide that in time. The call is collective.
    """
    comm = MPI.COMM_WORLD
    in_space = key == "grid.n"
    values = sorted(set(values), reverse=not in_space)
    cases = [case_with({key: value}) for value in values]
    if not in_space and cases[0]["time.tolerance"]:
        _log.warning("time.tolerance is left out, so that dt is the step")
        cases = [case_with({key: value, "time.tolerance": 0}) for value in values]
    exact = in_space and all(s is not None for s in cases[0].equation().exact_solutions().values())
    _check_refinement(values, in_space, exact)
    if not in_space and values[0] > cases[0]["time.end"]:
        raise InputError(f"dt = {values[0]:g} is longer than the run. Choose smaller time steps.")
    if in_space and not all(case.mesh.fills_box or case.is_masked for case in cases):
        _log.warning(
            "a side of the box is no multiple of h, so its effective length changes with n and "
            "orders can be erratic"
        )
    on_root(comm, lambda: file_system.make_folder(folder))
    results = (execute(case, None, comm) for case in cases)
    measured = map(_errors, results) if exact else starmap(_differences, pairwise(results))
    step_name = "h" if in_space else "dt"
    rows: list[dict[str, Any]] = []
    curves: dict[str, tuple[list[float], list[float]]] = {}
    for case, norms in zip(cases, measured, strict=False):
        step = case.mesh.h if in_space else case[key]
        row = {"n": case.mesh.n, step_name: step}
        for norm, size in norms.items():
            steps, sizes = curves.setdefault(norm.replace("_", " "), ([], []))
            steps.append(step)
            sizes.append(size)
            row[norm] = size
            row[f"{norm.split('_')[0]}_order"] = observed_order(steps, sizes) if rows else None
        rows.append(row)

    def write() -> None:
        """Write convergence.csv and convergence.png."""
        tables.write_csv(folder / "convergence.csv", rows)
        label = "error" if exact else "difference from the next finer run"
        draw_curves({"": curves}, folder / "convergence.png", step_name, label)

    on_root(comm, write)
    return rows


def _check_refinement(values: Sequence[float], in_space: bool, exact: bool) -> None:
    """Raise an error unless an order of convergence can be computed from these values."""
    if len(values) < (2 if exact else 3):
        raise InputError(f"An order needs at least {2 if exact else 3} different values. Add one.")
    ratios = np.divide(values[1:], values[:-1])
    if not exact and (np.ptp(ratios) > 1e-9 or (in_space and ratios[0] % 1)):
        raise InputError(
            "Successive differences need one ratio throughout, and grids that share nodes. "
            "Double n, or halve dt, from each run to the next."
        )


def _errors(result: Result) -> dict[str, float]:
    """Return the norms of a result's error, under their column names."""
    assert not isinstance(result, Eigenpairs) and result.errors is not None
    return {f"{norm}_error": size for norm, size in result.errors.items()}


def _differences(coarse: Result, fine: Result) -> dict[str, float]:
    """Return the norms of the difference between two runs, under their column names."""
    if isinstance(coarse, Eigenpairs) or isinstance(fine, Eigenpairs):
        assert isinstance(coarse, Eigenpairs) and isinstance(fine, Eigenpairs)
        return {"eigenvalue_difference": float(np.abs(coarse.values - fine.values).max())}
    pairs = zip(_unknowns(coarse), _unknowns(fine), strict=True)
    differences = [u - resample(finer, u.grid) for u, finer in pairs]
    largest = max(error.norm("max") for error in differences)
    l2 = math.hypot(*(error.norm() for error in differences))
    norms = {"max_difference": largest, "l2_difference": l2}
    if isinstance(coarse, GroundState) and isinstance(fine, GroundState):
        norms["energy_difference"] = abs(coarse.energy - fine.energy)
        norms["mu_difference"] = abs(coarse.chemical_potential - fine.chemical_potential)
    return norms


def _unknowns(result: Solution | Evolution) -> list[Field]:
    """List a result's fields, one for each species."""
    return list(fields_of(result).values())
