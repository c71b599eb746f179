"""The XDMF index of a run's snapshots, as VTK and ParaView read it."""

import json

import numpy as np
import pytest
from support import script

import fraclap_mpi as fl


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_vtk_reads_the_snapshots_with_the_right_axes(ndim):
    formula = " + ".join(["x", "10*y", "100*z"][:ndim])
    A = fl.FractionalLaplacian(fl.Grid([(0, 1), (1, 1.75), (2, 2.5)][:ndim], 8), 1)
    fl.solve_reaction_diffusion(
        A, formula, dt=0.1, end=0.25, output=fl.Output("out", snapshot_every=2)
    )
    # In a process of its own, since VTK brings another HDF5.
    source = """
        import json
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
        from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
        reader = vtkXdmfReader()
        reader.SetFileName("out/snapshots.xdmf")
        reader.UpdateInformation()
        times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
        reader.UpdateTimeStep(0.0)
        mesh = reader.GetOutputDataObject(0)
        arrays = mesh.GetPoints().GetData(), mesh.GetPointData().GetArray("u")
        lists = [vtk_to_numpy(array).tolist() for array in arrays]
        print(json.dumps([times, mesh.GetNumberOfCells(), *lists]))
    """
    times, cells, points, u = json.loads(script(source).out)
    assert times == [0, 0.2, 0.25] and cells == np.prod(np.subtract(A.grid.shape, 1))
    assert len(u) == A.grid.size
    np.testing.assert_allclose(u, np.array(points) @ [1, 10, 100], rtol=1e-6)
