"""A program written against the second release, commit 7152ef2: all that it added to the first.

It prints its numbers as JSON. `data/second-release/printed.json` holds what that release printed.
Neither file is ever changed to get a pass.
"""

import copy
import gzip
import inspect
import itertools
import json
import os
import pickle
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
from released_program import CALLABLES as FIRST_CALLABLES
from released_program import SQUARE, TIGHT, fraclap, table

import fraclap_mpi as fl

CALLABLES = [
    *FIRST_CALLABLES, "Polygon", "load", "solve_schrodinger", "solve_steady", "Field.all",
    "Field.any", "Field.argmax", "Field.argmin", "Field.astype", "Field.conj", "Field.mean",
    "Field.std", "Field.sum", "Field.var", "FractionalLaplacian.as_linear_operator",
]  # fmt: skip
CUBE = [*SQUARE, (-1, 1)]
OUTLINE = [[-0.9, -0.9], [0.9, -0.8], [0.8, 0.7], [-0.7, 0.6]]
HOLE = [[-0.3, -0.3], [0.3, -0.3], [0.05, 0.3]]
FORMULAS = [
    "sech(x)", "trunc(3*x)", "round(4*x)", "rint(4*x)", "mod(x, 0.3)", "fmod(x, 0.3)",
    "heaviside(x)", "heaviside(x, 1)", "fabs(x)", "fix(3*y)", "rem(y, 0.3)", "power(2, x)",
    "fmin(x, y)", "fmax(x, y)", "x .* y ./ 2 + y .^ 2", "x > 0 && y > 0", "(x > 0) & (y < 0)",
    "x > 0 || y > 0", "(x > 0) | (y < 0)", "!(x > 0)", "~(y > 0)", "x ~= 0.2", "x > y ? 1 : x",
    "if(x > y, 2, y)", "M_PI*x + _pi + M_E*y + _e", "true + x*false", "1d-3*x", "2^3^2",
    "0 < x < 1", "x == 0.2", "abs(x) < 0.3", "abs(x) <= 0.3", "SIN(X) # a remark\n + Y",
    "exp(2j*x) + 2i*y", "real(exp(1j*x)) + imag(conj(x + 1j*y))", "angle(2 + 1j*y) + arg(3 + 1i*x)",
]  # fmt: skip
SHARED_KEYS = """
grid = { box = [[-1, 1], [-1, 0.75]], n = "8*ceil(k)" }
parameters = { k = 2, s = "k/4 + h" }
solver.rtol = 1e-12
"""
CASES = {
    "poisson": """
        equation = "poisson"
        alpha = 1.3
        tempering = 1.5
        horizon = 0.8
        coefficient = 2
        solver.engine = "fftw"
        problem = { f = "k^(s*alpha)", potential = "1 + x" }
    """,
    "polygon": f"""
        equation = "eigen"
        alpha = 1.3
        coefficient = "2 + tanh(x)"
        solver.engine = "compiled"
        problem = {{ count = 2, potential = "x + y^2" }}
        domain = {{ shape = "polygon", vertices = {OUTLINE}, holes = [{HOLE}] }}
    """,
    "steady": """
        equation = "steady"
        alpha = "1.2 + 0.3*x"
        problem = { initial = 1, reaction = "alpha - u^3", exact = "x" }
        domain = { inside = "hypot(x, y) < 0.7", boundary_correction = true }
    """,
    "schrodinger": """
        equation = "schrodinger"
        alpha = 1.3
        stencil = "spectral"
        time = { dt = 0.02, end = 0.06 }
        output.snapshot_times = [0, 0.03]
        [problem]
        initial = "exp(2i*x - 4*(x^2 + y^2))"
        exact = "exp(1j*t)"
        potential = "x*t"
        interaction = -1
        power = 2
    """,
    "adaptive": """
        equation = "allen-cahn"
        alpha = 1.3
        problem = { delta = 0.5, initial = "cos(x)*cos(y) - 1" }
        domain.far_field = "-1 + t*exp(-x^2 - y^2)"
        time = { dt = 0.05, end = 0.05, tolerance = 1e-2 }
    """,
    "system": """
        equation = "reaction-diffusion"
        alpha = 1.3
        domain = { shape = "ball", radius = 0.8 }
        time = { dt = 0.05, end = 0.15 }
        output.snapshot_every = 2
        species.prey = { initial = 1, exterior = 1, reaction = "prey*(1 - hunter)", exact = "t" }
        species.still = { initial = "x", coefficient = 0, reaction = "prey - still" }
        [species.hunter]
        alpha = 0.8
        coefficient = 0.2
        initial = "alpha + y"
        reaction = "hunter*(prey - 1) + x*t"
        exterior = "0.5 + x*t"
        far_field = 0.5
    """,
}
FORGIVEN = """\ufeffEquation = “Poisson”\r
ALPHA = "1.5"\r
[Grid]\r
box = [[-1, 1], [-1, .5]]\r
n = 16.0\r
[problem]\r
f = "2*pi"\r
[domain]\r
boundary_correction = True\r
[solver]\r
rtol = 1e-12\r
"""


def digest(values):
    """Numbers that change with any entry of a field or an array, whether real or complex."""
    flat = np.asarray(values).astype(complex).ravel()
    weighted = np.sum(flat * np.sin(1 + np.arange(flat.size)))
    return [
        list(np.shape(values)),
        *map(float, (np.linalg.norm(flat), weighted.real, weighted.imag)),
    ]


def described(result):
    """The numbers in a result or a step that no change of solver may move."""
    if isinstance(result, fl.Eigenpairs):
        return {"values": list(result.values), "first": digest(abs(result.functions[0]))}
    found = {"u": digest(result.u)}
    for name in ("errors", "trivial", "time", "step", "steps", "finished"):
        if hasattr(result, name):
            found[name] = getattr(result, name)
    if hasattr(result, "species"):
        found["species"] = result.species and {n: digest(result[n]) for n in result.species}
        found["columns"] = list(result.diagnostics)
        found["diagnostics"] = measured(result.diagnostics)
    return found


def measured(diagnostics):
    """The columns without the counts of work, which a better solver may lower."""
    counts = ("iterations", "applications")
    return {name: digest(v) for name, v in diagnostics.items() if not name.endswith(counts)}


def write_octahedron(path):
    """An STL file in text of the solid |x| + |y + 0.1| + |z| < 0.8."""
    lines = ["solid part"]
    for signs in itertools.product((-0.8, 0.8), repeat=3):
        corners = (np.diag(signs) - [0, 0.1, 0]).tolist()
        vertices = [f"vertex {x:g} {y:g} {z:g}" for x, y, z in corners]
        lines += ["facet normal 0 0 0", "outer loop", *vertices, "endloop", "endfacet"]
    Path(path).write_text("\n".join([*lines, "endsolid part\n"]))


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
    grid = fl.Grid(SQUARE, 20)
    u, v = grid.field("sin(3*x) + y/3 + 0.013"), grid.field("2 + x*y")
    z, above, whole = u + 1j * v, u > 0.2, v.gather()
    gappy = np.where(above, np.nan, u)
    assigned = u.copy()
    assigned[assigned < 0] = 0
    assigned[2, 1:4] = [1, 2, 3]
    made = [
        u**2, 2**u, u // 0.3, u % 0.3, +u, abs(z), u * whole, whole[0] - u, u <= v / 4, u >= 0,
        u == u, u != v, above & (v > 2), above | (v > 2), above ^ (v > 2), ~above, np.sin(u),
        np.maximum(u, 0), np.clip(u, 0, 0.5), np.round(u, 1), np.isclose(u, v, atol=2),
        np.zeros_like(u), np.ones_like(u), np.full_like(u, 3), np.nan_to_num(gappy), z.real, z.imag,
        z.conj(), np.angle(z), u.astype(complex), above.astype(float), assigned, copy.deepcopy(z),
        grid.field(lambda x, y: np.exp(1j * x) * y), grid.field(lambda x, y: abs(x) < 0.3),
    ]  # fmt: skip
    assert all(isinstance(field, fl.Field) for field in made)
    numbers = [
        u.sum(), u.mean(), u.std(), u.var(ddof=1), u.argmin(), u.argmax(), above.any(), above.all(),
        u.sum(axis=0), u.mean(1, keepdims=True), u.min(axis=1), u.max(0), u.std(axis=0), u.var(1),
        above.any(axis=1), above.all(axis=0), np.sum(z), np.mean(above), np.min(u), np.max(u),
        np.std(u), np.var(u), np.any(above), np.all(above), np.argmin(u), np.argmax(u),
        np.vdot(z, u), np.linalg.norm(z), np.allclose(u, v), np.array_equal(u, u), np.ptp(u),
        np.average(u), np.count_nonzero(above), np.nanmax(gappy), np.nanmin(gappy),
        np.nansum(gappy), np.nanmean(gappy), z.dot(u), z.integral(), z.norm(), z.norm("max"),
        u[3, 4], u[:, 5], u[::-2, 1:3], u[..., -1], u[[1, 7], [2, 3]], u[above], u(0.13, -0.4),
        u(np.linspace(-0.8, 0.8, 5), 0.01), u.shape, u.ndim, u.size, len(u),
    ]  # fmt: skip
    refused = []
    for attempt in (lambda: np.sort(u), lambda: u @ v, z.max, lambda: z < 1, lambda: u(5, 0)):
        try:
            attempt()
        except fl.InputError as error:
            refused.append(isinstance(error, TypeError))
    return {
        "made": [[str(field.dtype), *digest(field)] for field in made],
        "numbers": list(map(digest, numbers)),
        "refused": refused,
        "formulas": {formula: digest(grid.field(formula)) for formula in FORMULAS},
    }


def pictures():
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    grid = fl.Grid(SQUARE, 16)
    u, (_, axes) = grid.field("x + 1j*y"), plt.subplots()
    assert u.plot(ax=axes, title=r"$\alpha$", colorbar=False, cmap="magma", vmin=0) is axes
    assert u.real.plot(figsize=(3, 2), dpi=50).figure.dpi == 50
    assert u.plot("u.pdf", dpi=50) is None
    return [
        axes.get_title(),
        axes.images[0].get_cmap().name,
        Path("u.pdf").read_bytes()[:4].decode(),
    ]


def write_inputs(values, x, y):
    """One array in each format that the release reads, written by the libraries that users have."""
    import openpyxl
    import scipy.io
    import scipy.sparse
    import xarray
    from PIL import Image

    np.savez("placed.npz", f=values, other=2 * values, x=x, y=y)
    np.save("complex.npy", values * (1 + 2j))
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_matrix(values))
    scipy.io.savemat("nested.mat", {"s": {"f": values}, "c": np.array([values, "text"], object)})
    scipy.io.savemat("old.mat", {"f": values}, format="4")
    labelled = xarray.DataArray(values.T, {"lat": y, "lon": x}, ["lat", "lon"], name="f")
    labelled.to_netcdf("classic.nc", engine="scipy")
    with gzip.open("matrix.csv.gz", "wt") as file:
        np.savetxt(file, values, delimiter=",")
    rows = [[a, b, values[i, j]] for i, a in enumerate(x) for j, b in enumerate(y)]
    np.savetxt("points.csv", rows[::-1], delimiter=",", header="x,y,value", comments="")
    book = openpyxl.Workbook()
    book.active.title = "data"
    for row in [["x", "y", "value"], *rows]:
        book.active.append(row)
    book.save("book.xlsx")
    picture = Image.fromarray(values.T[::-1].astype(np.uint8))
    Path("slices").mkdir()
    for name in ("f.png", "f.tif", "f.bmp", "f.gif", *(f"slices/{k}.png" for k in range(15))):
        picture.save(name)
    Image.fromarray(np.full((32, 32), 255, np.uint8)).save("white.jpg")


def files():
    import xarray

    grid, coarse = fl.Grid(SQUARE, 16), fl.Grid(SQUARE, 12)
    values, x, y = np.arange(195.0).reshape(15, 13), grid.axis(0), grid.axis(1)
    grid.field(values).save("saved.h5")
    if grid.comm.rank == 0:
        write_inputs(values, x, y)
    grid.comm.Barrier()
    found = {}
    for name in ("u.npy", "u.mat", "u.csv", "u.tsv", "u.txt"):
        grid.field(values).save(name)
        found[name] = digest(grid.field(Path(name)))
    for name in ("z.h5", "z.npy", "z.mat"):
        grid.field(values * 1j + 1).save(name)
        found[name] = digest(grid.field(Path(name)))
    for name in ("u.vti", "u.vtk"):
        grid.field(values).save(name)
        found[name] = Path(name).read_bytes()[:5].decode()
    for name in (
        "complex.npy", "sparse.npz", "old.mat", "matrix.csv.gz", "f.png", "f.tif", "f.bmp", "f.gif",
        "white.jpg",
    ):  # fmt: skip
        found[name] = digest(grid.field(Path(name)))
    for dataset in ("s.f", "c{1}"):
        found[dataset] = digest(grid.field(fl.FieldFile("nested.mat", dataset=dataset)))
    for name, dataset in {
        "placed.npz": "other", "classic.nc": "f", "points.csv": "value", "book.xlsx": "data/value",
    }.items():  # fmt: skip
        found[name] = digest(coarse.field(fl.FieldFile(name, dataset)))
    found["slices"] = digest(fl.Grid(CUBE, 16).field(Path("slices")))
    labelled = xarray.DataArray(values.T, {"y": y, "x": x}, ["y", "x"])
    return {**found, "DataArray": digest(coarse.field(labelled))}


def operators():
    grid, solid, found = fl.Grid(SQUARE, 16), fl.Grid(CUBE, 10), {}
    u, polygon = grid.field("cos(x) + y"), fl.Polygon(vertices=OUTLINE, holes=[HOLE])
    if grid.comm.rank == 0:
        write_octahedron("part.stl")
    grid.comm.Barrier()
    corrected = {"boundary_correction": True}
    for name, options in {
        "spectral": {"stencil": "spectral"},
        "fftw": {"engine": "fftw", "stencil": "duo-zhang"},
        "compiled": {"engine": "compiled"},
        "tempered": {"tempering": 1.5, "engine": "auto", **corrected},
        "truncated": {"horizon": 0.6},
        "scaled": {"coefficient": 3},
        "coefficient": {"coefficient": lambda x, y: 2 + np.tanh(y)},
        "stored coefficient": {"coefficient": grid.field("2 + x")},
        "order": {"alpha": "1 + 0.5*x"},
        "two orders": {"alpha": grid.field("0.7 if x < 0.1 else 1.6")},
        "all four": {
            "alpha": "1 + y/4",
            "tempering": 1,
            "horizon": 0.9,
            "coefficient": "2 + sin(x)",
        },
        "polygon": {"domain": polygon},
        "corrected polygon": {"domain": polygon, **corrected},
        "corrected formula": {"domain": "x^2 + 2*y^2 < 0.6", **corrected},
        "corrected mask": {"domain": grid.field("x^2 + 2*y^2 < 0.6").gather() > 0, **corrected},
    }.items():
        A = fl.FractionalLaplacian(grid, **{"alpha": 1.4, **options})
        found[name] = [digest(A @ u), digest(A.alpha)]
    for name, options in {"surface": {}, "corrected surface": corrected}.items():
        A = fl.FractionalLaplacian(solid, 1.4, domain=Path("part.stl"), **options)
        found[name] = digest(A @ solid.field("1 + x + z"))
    A, whole = fl.FractionalLaplacian(grid, 1.4, domain=polygon), u.gather()
    matrix = A.as_linear_operator()
    assert isinstance(A @ whole, fl.Field) and isinstance(A @ whole.ravel(), np.ndarray)
    products = [A @ whole, A @ whole.ravel(), A.apply(whole), A @ (1j * u + 1)]
    products += [matrix @ whole.ravel(), matrix.T @ whole.ravel()]
    found["arrays"] = [matrix.shape, *map(digest, products)]
    return {**found, "shapes": [polygon.vertices, polygon.holes]}


def solvers():
    grid, found, seen = fl.Grid(SQUARE, 16), {}, []
    A = fl.FractionalLaplacian(grid, 1.4, domain=fl.Ball((0, -0.1), 0.7))
    shared = {"preconditioner": "sine", "exact": "x", **TIGHT}
    stepping = {"dt": 0.02, "end": 0.06, **shared}

    def observer(step):
        seen.append(described(step))

    found["potential"] = fl.solve_poisson(A, 1, potential=lambda x, y: 1 + x, **shared)
    found["negative potential"] = fl.solve_poisson(A, 1, potential=-5, rtol=1e-11)
    found["far formula"] = fl.solve_poisson(A, 0, far_field="exp(-x^2 - y^2)", **shared)
    found["modes"] = fl.solve_eigen(A, 2, potential="x + y^2", rtol=1e-11, output="modes")
    found["steady"] = fl.solve_steady(
        A=A, initial=1, reaction=lambda u, x, y: 2 + x - u**3, exterior="0.2", far_field=0.2,
        output="steady", **shared,
    )  # fmt: skip
    found["trivial"] = fl.solve_steady(A, 0.1, lambda u: -u, **TIGHT)
    found["schrodinger"] = fl.solve_schrodinger(
        A=A, initial=lambda x, y: np.exp(2j * x - y**2), potential=lambda x, y, t: x * t,
        interaction=-1, power=2, observer=observer, output="wave", **stepping,
    )  # fmt: skip
    found["linear schrodinger"] = fl.solve_schrodinger(A, "1 + x", dt=0.02, end=0.04)
    found["adaptive allen-cahn"] = fl.solve_allen_cahn(A, -0.9, delta=1, tolerance=1e-3, **stepping)
    found["adaptive"] = fl.solve_reaction_diffusion(A, 1, "u*(1 - u)", tolerance=1e-2, **stepping)
    found["far function"] = fl.solve_reaction_diffusion(
        A, 1, far_field=lambda x, y, t: t / (1 + x**2 + y**2), **stepping
    )
    species = {
        "v": {"initial": 1, "exterior": 1, "reaction": lambda v, u: -u * v, "exact": "t"},
        "u": {
            "initial": "1 + x", "alpha": 0.8, "coefficient": 0.5, "far_field": 0.3,
            "reaction": lambda t, y, v: v + y * t,
        },
    }  # fmt: skip
    output = fl.Output("pair", snapshot_times=[0.03, 0])
    found["system"] = fl.solve_reaction_diffusion(
        A, species=species, dt=0.02, end=0.06, observer=observer, output=output, **TIGHT
    )
    found = {name: described(result) for name, result in found.items()}

    run = fl.load(directory="pair", comm=grid.comm)
    found["loaded"] = {
        "state": [run.finished, run.time, run.summary["species"], run.grid.box, run.grid.n],
        "fields": [digest(run.u), digest(run["v"]), run["v"](5, 0)],
        "diagnostics": measured(run.diagnostics),
        "snapshots": [[s.step, s.time, digest(s.u), digest(s["v"])] for s in run.snapshots],
        "sequence": [len(run.snapshots), run.snapshots[-1].step, len(run.snapshots[1:])],
        "modes": [digest(abs(mode)) for mode in fl.load("modes")["eigenfunctions"]],
        "wave": digest(fl.load(Path("wave")).u),
        "as a field": digest(fl.Grid([(-2, 2)] * 2, 12).field(fl.FieldFile("pair", dataset="v"))),
    }
    return {**found, "seen": seen, "snapshot_times": output.snapshot_times}


def copies():
    """Only objects on one rank can be pickled."""
    from mpi4py import MPI

    grid = fl.Grid(SQUARE, 8, comm=MPI.COMM_SELF)
    A = fl.FractionalLaplacian(grid, "1 + x/4", domain=fl.Ball((0, -0.1), 0.7), tempering=1)
    originals = (A, grid.field("x + 1j*y"), fl.solve_poisson(A, 1, **TIGHT))
    clones = (copy.deepcopy(originals), pickle.loads(pickle.dumps(originals)))
    return [[digest(B @ u), described(solution)] for B, u, solution in clones]


def stored(directory):
    """What a reader sees of a finished run with h5py and JSON alone."""
    import h5py

    summary = json.loads(Path(directory, "summary.json").read_text())
    keys = ("status", "equation", "alpha", "alpha_range", "unknowns", "species", "errors")
    keys += ("eigenvalues", "trivial", "steps", "time", "end", "rejected_steps")
    found = {key: summary[key] for key in keys if key in summary}
    with h5py.File(Path(directory, "solution.h5")) as file:
        # A checkpoint's cost is there only once one has been timed.
        found["layout"] = dict.fromkeys(
            sorted({*file, *file.attrs, *summary} - {"checkpoint_cost"}), True
        )
        for name in summary.get("species", ["u"]):
            values = file[name][...]
            found[name] = digest(abs(values) if "eigenvalues" in summary else values)
    if Path(directory, "diagnostics.csv").exists():
        rows = table(Path(directory, "diagnostics.csv"))
        found["diagnostics"] = measured({name: [row[name] for row in rows] for name in rows[0]})
    return found


def commands():
    import h5py
    from PIL import Image

    found = {}
    for name, keys in CASES.items():
        Path(f"{name}.toml").write_text(SHARED_KEYS + keys)
        fraclap(f"run {name}.toml -o {name} --no-plot")
        found[name] = stored(name)
    with h5py.File("schrodinger/snapshots/step-0000000000.h5") as file:
        found["density"] = digest(file["density"][...])
    write_octahedron("part.stl")
    solid = '--set grid.box=[[-1,1],[-1,1],[-1,1]] --set domain.mask={file="part.stl"}'
    fraclap(f"run poisson.toml -o solid --no-plot --set parameters.k=1 {solid}")
    fraclap('run poisson.toml -o fed --no-plot --set problem.f={file="system",dataset="hunter"}')
    Path("forgiven.toml").write_bytes(FORGIVEN.encode())
    fraclap("run forgiven.toml -o forgiven --no-plot")
    fraclap(
        "resume adaptive --no-plot --set time.tolerance=0 --set time.dt=0.01 --set time.end=0.07"
    )
    found["more"] = {name: stored(name) for name in ("solid", "fed", "forgiven", "adaptive")}

    drawn = fraclap("plot system --field hunter --format pdf,svg --format png --dpi 40").split()
    for part in ("abs", "arg", "real", "imag"):
        drawn += fraclap(f"plot schrodinger --field {part} --dpi 40 -o {part}").split()
    found["pictures"] = {path: Path(path).exists() for path in drawn}
    found["dpi"] = round(Image.open(next(p for p in drawn if p.endswith(".png"))).info["dpi"][0])
    listed = fraclap("example").splitlines()
    found["examples"] = {line.split()[0]: True for line in listed if line[:1].islower()}
    fraclap("example notebook")
    found["notebook"] = json.loads(Path("notebook.ipynb").read_text())["nbformat"]
    plan = json.loads(fraclap("plan steady.toml --ranks 3 --json"))
    found["plan"] = [dict.fromkeys(plan, True), plan["stencils"]]
    tables = resources.files("fraclap_mpi") / "studies" / "paper_tables.csv"
    found["the paper's tables"] = tables.is_file()
    return found


def environment():
    """Each variable that the manual names, with the engine that then runs and its answer."""
    Path("case.toml").write_text(SHARED_KEYS + CASES["poisson"].replace("fftw", "auto"))
    Path("empty").mkdir()

    def output_of(launcher, line, **variables):
        command = [*launcher, sys.executable, "-m", "fraclap_mpi", *line.split()]
        options = {"env": {**os.environ, **variables}, "text": True, "timeout": 100}
        return subprocess.check_output(command, stdin=subprocess.DEVNULL, **options)

    found = {"narrow": "128-bit" in output_of([], "doctor", FRACLAP_VECTOR_BYTES="16")}
    for name, value, launcher in (
        ("FRACLAP_VECTOR_BYTES", "16", []),
        ("FRACLAP_KERNELS", "empty", []),
        ("FRACLAP_SHARED_MEMORY", "0", ["mpirun", "-n", "2"]),
        ("OMP_NUM_THREADS", "2", []),
    ):
        output_of(launcher, f"run case.toml -o {name} --no-plot", **{name: value})
        engine = json.loads(Path(name, "summary.json").read_text())["engine"]
        found[name] = [engine, stored(name)["u"]]
    return found


if __name__ == "__main__":
    parts = {name: globals()[name]() for name in sys.argv[1:]}
    if fl.Grid(SQUARE, 16).comm.rank == 0:
        print(json.dumps(parts))
