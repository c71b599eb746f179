"""The XDMF index of a run's snapshots, as VTK and ParaView read it."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import FRACLAP, TESTS, Job, names

import fraclap_mpi as fl
from fraclap_mpi.storage.hdf5 import load_h5py

# Prints what VTK finds in each file at the first time. It runs in a process of its own, since VTK
# brings another HDF5.
VTK_PROGRAM = """if True:
    import json, sys
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkFiltersGeneral import vtkGradientFilter
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    for path in sys.argv[1:]:
        reader = vtkXMLImageDataReader() if path.endswith(".vti") else vtkXdmfReader()
        reader.SetFileName(path)
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
        reader.UpdateTimeStep(0.0)
        mesh = reader.GetOutputDataObject(0)
        integral, gradient = vtkIntegrateAttributes(), vtkGradientFilter()
        gradient.SetInputScalars(0, "u")
        for stage in (integral, gradient):
            stage.SetInputData(mesh)
            stage.Update()
        arrays = {
            "u": mesh.GetPointData().GetArray("u"),
            "volume": integral.GetOutput().GetCellData().GetArray(0),
            "integral": integral.GetOutput().GetPointData().GetArray("u"),
            "gradient": gradient.GetOutput().GetPointData().GetArray("Gradients"),
        }
        found = {name: vtk_to_numpy(array).tolist() for name, array in arrays.items()}
        print(json.dumps({"times": times, "bounds": mesh.GetBounds(), **found}))
"""


def run(box, folder="out", end=0.25):
    """Run from noise, which is also saved as FOLDER.vti, and return that field."""
    u = fl.Grid(box, 8).field("noise(1)")
    u.save(f"{folder}.vti")
    output = fl.Output(folder, snapshot_every=2, overwrite=True)
    fl.solve_reaction_diffusion(
        fl.FractionalLaplacian(u.grid, 1), u, dt=0.1, end=end, output=output
    )
    return u


@pytest.mark.slow
def test_vtks_filters_give_the_same_on_snapshots_as_on_image_data():
    box = [(0, 1), (5.4e6, 5.4e6 + 0.75), (2, 2.5)]
    boxes = [box[:1], box[:2], box, [box[0], (0, 0.25), box[2]]]
    fields = [run(box, str(index)) for index, box in enumerate(boxes)]
    shutil.move("2", "moved")
    # A run of the first release has an index of version 1, which resuming replaces.
    shutil.copytree(TESTS / "data/format-1/allen-cahn", "old")
    Job(*FRACLAP, "resume", "old").finish()
    fields.append(fl.load("old").snapshots[0].u)
    fields[-1].save("4.vti")
    indices = [f"{folder}/snapshots.xdmf" for folder in ("0", "1", "moved", "3", "old")]
    job = Job(sys.executable, "-c", VTK_PROGRAM, *indices, *(f"{i}.vti" for i in range(5))).finish()
    found = list(map(json.loads, job.out.splitlines()))
    assert found[0]["times"] == [0, 0.2, 0.25]
    for u, snapshot, image in zip(fields, found[:5], found[5:], strict=True):
        assert {**snapshot, "times": None} == image
        np.testing.assert_array_equal(snapshot["u"], u.local.ravel("F"))
        lengths = [(count - 1) * u.grid.h for count in u.grid.shape if count > 1]
        assert snapshot["volume"] == pytest.approx([np.prod(lengths)])
        along_x = np.gradient(u.local, u.grid.h, axis=0).ravel("F")
        np.testing.assert_allclose(np.array(snapshot["gradient"])[:, 0], along_x, atol=1e-12)


def test_the_views_are_those_of_the_latest_run():
    run([(0, 1)] * 3, end=0.5)
    u = run([(0, 1), (0, 0.5)], end=0.2)
    assert names("out/views") == names("out/snapshots")
    with load_h5py().File(Path("out/views", names("out/views")[0])) as view:
        np.testing.assert_array_equal(view["zyx/u"][0], u.local.T)
