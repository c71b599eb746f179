"""A program written against release 0.1.0: every public name, argument, flag and case key.

It prints its numbers as JSON. `data/released-0.1.0.json` holds what that release printed.
Neither file is ever changed to get a pass.
"""

import csv
import dataclasses
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import fraclap_mpi as fl

SQUARE = [(-1, 1), (-1, 0.75)]
TIGHT = {"rtol": 1e-12, "max_iterations": 500}
CALLABLES = [
    "Ball", "Eigenpairs", "Ellipsoid", "Evolution", "FieldFile", "FractionalLaplacian", "Grid",
    "Output", "Solution", "Step", "noise", "petsc_matrix", "run_case", "solve_allen_cahn",
    "solve_eigen", "solve_poisson", "solve_reaction_diffusion", "Field.copy", "Field.dot",
    "Field.gather", "Field.integral", "Field.max", "Field.min", "Field.norm", "Field.plot",
    "Field.save", "FractionalLaplacian.apply", "Grid.axis", "Grid.field",
]  # fmt: skip
SHARED_KEYS = """
format_version = 1
alpha = 1.3
gamma = 1.9
grid = { box = [[-1, 1], [-1, 0.75]], n = 16, decomposition = "slab" }
solver = { rtol = 1e-11, max_iterations = 900, preconditioner = "sine", planning = "repeatable" }

[output]
snapshot_every = 2
checkpoint_every = 3
checkpoint_seconds = 500
keep_checkpoints = 2
wall_seconds = 0
"""
CASES = {
    "poisson": """
        problem = { f = { file = "rows.h5", dataset = "u", axes = "xy" }, exact = "h*alpha" }
        domain = { shape = "ball", center = [0, -0.1], radius = 0.7, boundary_correction = true }
    """,
    "eigen": """
        problem.count = 2
        domain = { shape = "ellipsoid", radii = [0.9, 0.6] }
    """,
    "allen-cahn": """
        problem = { delta = 0.3, initial = "tanh(x/delta)" }
        domain = { mask = { file = "mask.npy", axes = "yx" }, exterior = "y", far_field = 0.5 }
        time = { dt = 0.01, end = 0.045, damped_start = true }
    """,
    "reaction-diffusion": """
        problem = { initial = "noise(3)", reaction = "u*(1 - u) + x*t", exact = "t" }
        domain = { inside = "x < 0.4 or y < 0.1", exterior = "sin(t + x)" }
        time = { dt = 0.05, end = 0.2 }
    """,
}
FORMULA = """
    sin(x) + cos(y) + tan(x/2) + sinh(x) + cosh(y) + tanh(x) + asin(x) + arccos(y) + atan(x)
    + asinh(x) + arccosh(2 + x) + atanh(y) + atan2(y, 2 + x) + exp(x) + expm1(y) + log(2 + x)
    + ln(2 + y) + log2(2 + x) + log10(2 + y) + log1p(x) + sqrt(1 + x) + cbrt(y) + pow(2, x)
    + hypot(x, y) + abs(x) + sign(y - 0.1) + floor(x + 0.01) + ceil(y + 0.01) + min(x, y)
    + maximum(x, y, 0) + clip(x, 0, 0.5) + where(x > 0.1, 1, 2) + gamma(2 + x) + erf(x) + erfc(y)
    + besselj(1, x) + hyp1f1(1, 2, x) + hyp2f1(1, 2, 3, x/2) + jacobi(2, 1, 1, x) + noise(1)
    + pi*e + x^2 + y**3 + (x + 0.01) % 0.3 + (1 if not x < 0.1 and y >= -0.1 else 0)
"""


def digest(field):
    """Numbers that change with any node's value."""
    whole = field.gather()
    return [field.norm(), float(np.sum(whole * np.sin(np.arange(whole.size)).reshape(whole.shape)))]


def signatures():
    def of(name):
        target = fl
        for part in name.split("."):
            target = getattr(target, part)
        parameters = inspect.signature(target).parameters.values()
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in parameters
        ]

    return {name: of(name) for name in CALLABLES}


def fields():
    from mpi4py import MPI

    grid = fl.Grid(box=SQUARE, n=16, comm=MPI.COMM_WORLD, decomposition="slab")
    u, v = grid.field(source=FORMULA), grid.field(lambda x, y: 2 + x * y, name="v")
    assert isinstance(u, fl.Field) and u.grid is grid and grid.comm is MPI.COMM_WORLD
    assert u.local.shape == grid.local_shape == u.gather()[grid.local_slices].shape
    alias = w = u.copy()
    w += 1  # makes a new field
    alias.local[...] *= 2
    assert (alias or None) is alias and {alias: 1}[alias] == 1
    u.save(path="u.h5")
    u.save("no suffix")
    assert u.plot(path="u.png", title="$u$") is None and Path("u.png").exists()
    if grid.comm.rank == 0:
        np.save("rows.npy", np.arange(195.0).reshape(13, 15))
    grid.comm.Barrier()
    sources = [
        2.5,
        np.arange(195).reshape(15, 13),
        np.arange(255).reshape(17, 15),
        u,
        Path("u.h5"),
        Path("no suffix"),
        fl.FieldFile(path="u.h5", dataset="u"),
        fl.FieldFile("rows.npy", axes="yx"),
        lambda x, y: fl.noise(x, y, seed=4),
    ]
    solid = fl.Grid([*SQUARE, (0, 1)], 8, decomposition="pencil")
    return {
        "grid": [grid.box, grid.n, grid.h, grid.ndim, grid.shape, grid.size, list(grid.axis(1))],
        "coordinates": list(grid.coordinates[1].ravel()),
        "arithmetic": digest((u + v) * (u - 1) / v + 2 * -u - 3 / v + (1 - u) + np.float64(2) * v),
        "sums": [u.min(), u.max(), u.integral(), u.dot(v), u.norm(2), u.norm(order="max")],
        "copies": digest(w) + digest(alias),
        "sources": [digest(grid.field(source)) for source in sources],
        "resampled": digest(fl.Grid(SQUARE, 24).field(Path("u.h5"))),
        "solid": digest(solid.field("x + 2*y + 3*z")),
    }


def operators():
    grid, found = fl.Grid(SQUARE, 16), {}
    u, out = grid.field("cos(x) + y"), grid.field()
    ball = fl.Ball(center=(0, -0.1), radius=0.7)
    ellipse = fl.Ellipsoid(center=(0, 0), radii=(0.9, 0.6))
    for name, options in {
        "box": {"gamma": 1.8, "planning": "patient"},
        "corrected box": {"boundary_correction": True},
        "ball": {"domain": ball, "boundary_correction": True, "planning": "repeatable"},
        "ellipse": {"domain": ellipse, "planning": "measure"},
        "function": {"domain": lambda x, y: x + y < 0.3},
        "mask": {"domain": grid.field("x > 0.1").gather().astype(bool)},
    }.items():
        A = fl.FractionalLaplacian(grid=grid, alpha=1.4, **options)
        before = A.applications
        assert A.apply(u=u, out=out) is out and A.grid is grid
        found[name] = [*digest(A @ u), *digest(out), A.alpha, A.gamma, A.applications - before]
    matrix = fl.petsc_matrix(operator=A)
    x, y = matrix.createVecs()
    x.array[:] = u.local.ravel()
    matrix.mult(x, y)
    found["petsc"] = y.norm()
    for petsc_object in (x, y, matrix):
        petsc_object.destroy()
    return {**found, "shapes": [ball.center, ball.radius, ellipse.radii]}


def solvers():
    grid, found, seen = fl.Grid(SQUARE, 16), {}, []
    A = fl.FractionalLaplacian(grid, 1.4, domain=fl.Ball((0, -0.1), 0.7), boundary_correction=True)
    for kind in ("auto", "sine", "multigrid", "none"):
        options = {"exterior": "x", "far_field": 0.2, "exact": 1, "preconditioner": kind}
        solution = fl.solve_poisson(A=A, f="1 + y", output=f"poisson-{kind}", **options, **TIGHT)
        assert isinstance(solution, fl.Solution) and solution.iterations > 0
        found[kind] = [digest(solution.u), solution.errors, solution.residual <= 1e-12]
    assert len(dataclasses.asdict(fl.Output("x"))) >= 7

    def observer(step):
        assert isinstance(step, fl.Step)
        seen.append([step.step, step.time, step.diagnostics["mass"], step.u.max()])
        return step.step == 4

    def record(evolution):
        assert isinstance(evolution, fl.Evolution) and evolution.iterations > 0
        wanted = {"step", "time", "mass", "energy", "min", "max"} & evolution.diagnostics.keys()
        columns = {name: list(evolution.diagnostics[name]) for name in sorted(wanted)}
        state = [evolution.time, evolution.steps, evolution.finished, evolution.errors]
        return [digest(evolution.u), state, list(evolution.diagnostics), columns]

    output = fl.Output(
        directory="stepped", snapshot_every=2, checkpoint_every=3, checkpoint_seconds=100,
        keep_checkpoints=2, wall_seconds=1000, overwrite=True,
    )  # fmt: skip
    shared = {"dt": 0.01, "end": 0.055, "preconditioner": "sine", **TIGHT}
    data = {"exterior": lambda x, y, t: x * t, "far_field": 0.1, "exact": lambda x, y, t: t + y}
    more = {"damped_start": True, "observer": observer, "output": output, **shared, **data}
    found["allen-cahn"] = record(fl.solve_allen_cahn(A=A, initial="x", delta=0.3, **more))
    found["default exterior"] = record(fl.solve_allen_cahn(A, 0.5, delta=0.3, **shared))
    found["observed"] = record(fl.solve_reaction_diffusion(A, initial=1, reaction="-u", **more))
    reactions = [
        lambda u: u * (1 - u),
        lambda u, t: t - u,
        lambda u, x, y: x * u + y,
        lambda u, x, y, t: x * t - u**3,
        grid.field("x"),
    ]
    found["reactions"] = [record(fl.solve_reaction_diffusion(A, 1, r, **shared)) for r in reactions]
    modes = fl.solve_eigen(
        A=A, count=2, rtol=1e-10, max_iterations=500, preconditioner="sine", output="modes"
    )
    assert isinstance(modes, fl.Eigenpairs) and modes.iterations > 0 and modes.residual <= 1e-10
    return {**found, "seen": seen, "modes": [list(modes.values), digest(modes.functions[0])]}


def cases_and_errors():
    from mpi4py import MPI

    case = {"equation": "poisson", "alpha": 1, "grid": {"box": SQUARE, "n": 8}, "problem": {"f": 1}}
    overrides = {"grid.n": 16, "solver.rtol": 1e-12}
    result = fl.run_case(
        case=case, output="case", overrides=overrides, overwrite=True, comm=MPI.COMM_WORLD
    )
    A, raised = fl.FractionalLaplacian(fl.Grid(SQUARE, 16), 1), []
    for kind, attempt in (
        (fl.InputError, lambda: fl.Grid(SQUARE, 0)),
        (fl.ConvergenceError, lambda: fl.solve_poisson(A, 1, max_iterations=1)),
        (fl.StorageError, lambda: result.u.save("nowhere/u.h5")),
        (fl.Interrupted, lambda: fl.solve_poisson(A, 1, output=fl.Output("x", wall_seconds=1e-6))),
    ):
        try:
            attempt()
        except kind as error:
            kinds = (fl.FraclapError, ValueError, RuntimeError)
            raised.append([error.exit_code, *(isinstance(error, base) for base in kinds)])
    return {"case": digest(result.u), "raised": raised}


def fraclap(line, code=0):
    command = [sys.executable, "-m", "fraclap_mpi", *line.split()]
    done = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=100)
    assert done.returncode == code, (line, done.stdout, done.stderr)
    return done.stdout


def stored(directory):
    import h5py

    summary = json.loads(Path(directory, "summary.json").read_text())
    with h5py.File(Path(directory, "solution.h5")) as file:
        layout = dict.fromkeys([*file, *file.attrs, *summary, *summary["seconds"]], True)
        return {
            "layout": layout,
            "u": [float(np.sum(file["u"][...] ** power)) for power in (1, 2)],
            **{key: summary.get(key) for key in ("status", "unknowns", "errors", "eigenvalues")},
        }


def table(path):
    with open(path) as file:
        return [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]


def commands():
    grid, found = fl.Grid(SQUARE, 16), {}
    grid.field("1 + x").save("rows.h5")
    np.save("mask.npy", grid.field("x + y < 0.6").gather().T)
    for name, keys in CASES.items():
        Path(f"{name}.toml").write_text(f'equation = "{name}"\n{keys}{SHARED_KEYS}')
        fraclap(f"run {name}.toml -o {name} --no-plot")
        found[name] = stored(name)
    fraclap("run allen-cahn.toml --output timed --set alpha=1 --wall-time 0.001", code=75)
    status = json.loads(fraclap("status timed --json"))
    assert "stopped" in fraclap("status timed")
    fraclap("resume timed --set time.end=0.03 --wall-time 1:00:00 --no-plot")
    found["resumed"] = [stored("timed"), status["status"], status["checkpoints"]]
    assert "KSP Residual" in fraclap("run poisson.toml --overwrite -- -ksp_monitor")
    assert Path("results/poisson/solution.png").exists()
    fraclap("run poisson.toml -o poisson --set alpha=0.5", code=2)
    fraclap("run poisson.toml -o short --set solver.max_iterations=1", code=1)
    drawn = fraclap("plot timed allen-cahn --output both --animate --level 0.1").split()
    found["pictures"] = [path for path in drawn if Path(path).exists()]
    listed = fraclap("example").splitlines()
    found["examples"] = {line.split()[0]: True for line in listed if line[:1].islower()}
    assert fraclap("example drum -o -") and fraclap("example drum --output d.toml")
    plan = json.loads(fraclap("plan eigen.toml --ranks 3 --set grid.n=64 --json"))
    found["plan"] = [dict.fromkeys(plan, True), plan["nodes"], plan["largest_block"]]
    fraclap("convergence poisson.toml --n 16 32 --set problem.f=1 -o space")
    fraclap("convergence allen-cahn.toml --dt 0.015 0.0075 0.00375 --output time")
    found["convergence"] = [table(f"{name}/convergence.csv") for name in ("space", "time")]
    fraclap("scaling run eigen.toml -o strong --ranks 1 --set grid.n=20 --launcher env")
    fraclap("scaling point strong 1")
    assert "finished" in fraclap("scaling report strong")
    queued = "--weak --slurm --no-submit --sbatch=--time=5 --launcher srun"
    fraclap(f"scaling run eigen.toml --output weak --ranks 1 4 {queued}")
    found["weak"] = json.loads(Path("weak/study.json").read_text())["n"]
    assert fraclap("--version").strip() == fl.__version__ and "PETSc" in fraclap("doctor")
    assert "usage" in fraclap("verify --full --output somewhere -o elsewhere --help")
    return found


if __name__ == "__main__":
    parts = {name: globals()[name]() for name in sys.argv[1:]}
    if fl.Grid(SQUARE, 16).comm.rank == 0:
        print(json.dumps(parts))
