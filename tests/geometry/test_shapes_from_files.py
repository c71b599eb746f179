"""GeoJSON and Shapely's polygons as domains, and `scale` and `shift` for those and for STL."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import solids
from matplotlib.figure import Figure
from shapely import affinity, geometry
from support import on_ranks

import fraclap_mpi as fl
from fraclap_mpi.domain.domain import Domain

SQUARE = [(-1, 1), (-1, 1)]
OUTLINE = [(-0.9, -0.8), (0.1, -0.9), (0.2, 0.8), (-0.8, 0.7)]
HOLE = [(-0.5, -0.3), (-0.2, -0.3), (-0.3, 0.3)]
ISLANDS = geometry.MultiPolygon([geometry.Polygon(OUTLINE, [HOLE]), geometry.box(0.5, 0, 0.9, 0.7)])


def collection(*shapes):
    mappings = [shape and geometry.mapping(shape) for shape in shapes]
    features = [{"type": "Feature", "properties": {}, "geometry": m} for m in mappings]
    return {"type": "FeatureCollection", "features": features}


def write_json(mapping, name="a.geojson"):
    Path(name).write_text(json.dumps(mapping))
    return Path(name)


def corrected(domain, grid=None):
    grid = grid or fl.Grid(SQUARE, 20)
    return fl.FractionalLaplacian(grid, 1.5, domain=domain, boundary_correction=True)


def test_every_form_gives_the_operator_of_the_same_polygon():
    holed, expected = ISLANDS.geoms[0], corrected(fl.Polygon(OUTLINE, [HOLE]))
    in_other_units = affinity.affine_transform(holed, [1e3, 0, 0, 1e3, -2e3, 0])
    ones = expected.grid.field(1)
    for domain in (
        holed,
        geometry.mapping(holed),
        geometry.Polygon([(*point, 7) for point in OUTLINE], [[(*point, 7) for point in HOLE]]),
        write_json(collection(holed)["features"][0], "a.json"),
        write_json(collection(holed, None, geometry.Point(5, 5)), "no suffix"),
        fl.FieldFile(write_json(collection(in_other_units)), scale=1e-3, shift=(2, 0)),
    ):
        np.testing.assert_allclose(corrected(domain) @ ones, expected @ ones, rtol=1e-9)


@pytest.mark.parametrize("start", [0.0, -0.3], ids=["adjoining", "overlapping"])
def test_parts_mean_their_union(start):
    parts = [geometry.box(-0.73, -0.56, 0, 0.62), geometry.box(start, -0.56, 0.84, 0.62)]
    whole = corrected(fl.Polygon([(-0.73, -0.56), (0.84, -0.56), (0.84, 0.62), (-0.73, 0.62)]))
    for domain in (geometry.MultiPolygon(parts), collection(*parts)):
        product = corrected(domain) @ whole.grid.field(1)
        np.testing.assert_allclose(product, whole @ whole.grid.field(1), rtol=1e-9)
        assert len(product.boundary.outlines({})) == 1


def test_several_parts_have_shapelys_nodes_and_can_be_pickled():
    A = corrected(ISLANDS, fl.Grid(SQUARE, 23))
    product = pickle.loads(pickle.dumps(A)) @ A.grid.field(1)
    expected = np.vectorize(lambda x, y: ISLANDS.contains(geometry.Point(x, y)))
    np.testing.assert_array_equal(product.inside, expected(*A.grid.coordinates))
    np.testing.assert_array_equal(product, A @ A.grid.field(1))


def case(ndim, inside, is_corrected, end):
    return {
        "equation": "reaction-diffusion",
        "alpha": 1.5,
        "parameters": {"mm": 1e-3},
        "grid": {"box": [[-1, 1]] * ndim, "n": 24 // ndim},
        "domain": {"inside": inside, "boundary_correction": is_corrected},
        "problem": {"initial": 0, "reaction": "1 - u"},
        "time": {"dt": 0.1, "end": end},
    }


def resumed_without_its_file(ndim, is_corrected):
    """Run a case, delete its domain's file, and take the run further from its own case.toml."""
    if ndim == 2:
        inside = {"file": str(write_json(collection(ISLANDS))), "scale": 0.9, "shift": [0, 0.05]}
    else:
        path = solids.write_stl("a.stl", solids.brick((-600, 700), (-550, 600), (-1600, -400)))
        inside = {"file": str(path), "scale": "mm", "shift": [0, 0, 1]}
    whole = fl.run_case(case(ndim, inside, is_corrected, 0.2)).u
    fl.run_case(case(ndim, inside, is_corrected, 0.1), "out")
    Path(inside["file"]).unlink()
    fl.run_case("out/case.toml", "out", overrides={"time.end": 0.2})
    np.testing.assert_allclose(fl.load("out").u, whole, atol=1e-9)
    return fl.load("out").u


@pytest.mark.slow
@pytest.mark.parametrize("is_corrected", [False, True])
def test_a_run_on_geojson_resumes_from_its_copy_and_is_drawn(is_corrected):
    u = resumed_without_its_file(2, is_corrected)
    np.testing.assert_allclose(u.boundary.bounds(), [[-0.81, 0.81], [-0.76, 0.77]])
    assert len(u.plot(ax=Figure().gca()).lines) == 3 and u(0.81, 0.3) == 0


@pytest.mark.slow
@pytest.mark.parametrize("is_corrected", [False, True])
def test_a_run_on_a_moved_surface_resumes_from_its_copy(is_corrected):
    u = resumed_without_its_file(3, is_corrected)
    assert u.inside.sum() == 5**3
    if is_corrected:
        assert u(0.1, 0.1, 0.6) == 0 < u(0.1, 0.1, 0.59)


def several_parts_on_ranks():
    from mpi4py import MPI

    rng, comm = np.random.default_rng(MPI.COMM_WORLD.rank), MPI.COMM_WORLD
    for ndim, domain in ((2, ISLANDS), (2, Path("a.geojson")), (3, Path("a.stl"))):
        points, values = rng.uniform(-1, 1, (ndim, 300 * comm.rank)), []
        for ranks in (comm, MPI.COMM_SELF):
            A = corrected(domain, fl.Grid([(-1, 1)] * ndim, 14, comm=ranks))
            values.append(fl.solve_poisson(A, 1, rtol=1e-11).u(*points))
        np.testing.assert_allclose(*values, atol=1e-9)


@pytest.mark.mpi
def test_several_parts_give_the_same_on_one_rank_and_on_three():
    write_json(collection(ISLANDS))
    cubes = [solids.outwards(solids.brick(*[side] * 3)) for side in ((-0.8, 0.2), (-0.2, 0.8))]
    solids.write_stl("a.stl", np.concatenate(cubes))
    on_ranks(3, several_parts_on_ranks)


def saved_mask():
    np.save("mask.npy", np.ones((7, 7)))
    return "mask.npy"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: geometry.LineString(OUTLINE), "holds no polygon"),
        (geometry.Polygon, "holds no polygon"),
        (lambda: geometry.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"itself at \(0.5, 0.5\)"),
        (lambda: {"type": "Polygon", "coordinates": OUTLINE}, "not valid GeoJSON"),
        (lambda: {"type": "Polygon", "coordinates": [OUTLINE[:2]]}, "not valid GeoJSON"),
        (lambda: {"type": "Circle", "coordinates": [0, 0]}, "not valid GeoJSON"),
        (lambda: write_json([[0, 1], [1, 0]], "a.json"), "a.json. It is not valid GeoJSON"),
        (
            lambda: solids.write_stl("a.geojson", np.empty((0, 3, 3))),
            "Line 1: it is not valid JSON",
        ),
        (lambda: fl.FieldFile(write_json(collection(ISLANDS)), scale=2), "sticks out"),
        (lambda: fl.FieldFile(write_json(collection(ISLANDS)), shift=[0, 0, 1]), "needs 2 numbers"),
        (lambda: fl.FieldFile(write_json(collection(ISLANDS)), axes="yx"), "Leave out `dataset`"),
        (lambda: fl.FieldFile(saved_mask(), scale=2), "Only STL and GeoJSON"),
        (lambda: fl.FieldFile("a.stl", scale=0), "scale must be greater than 0"),
        (lambda: fl.FieldFile("a.stl", shift=1), "one number an axis"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(fl.InputError, match=message):
        Domain(fl.Grid(SQUARE, 8), make())
