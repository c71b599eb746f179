"""`fraclap plot`, which draws stored runs."""

import os
from pathlib import Path

import pytest
from PIL import Image
from support import TIME_CASE, fraclap, script, the_error, write

import fraclap_mpi as fl


@pytest.mark.slow
def test_formats_and_resolution_can_be_chosen():
    fl.run_case(write(TIME_CASE), "out")
    fraclap("plot", "out", "--format", "pdf,svg", "--format", "png", "--dpi", 220)
    assert Path("out/snapshots.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in Path("out/solution.svg").read_text()
    assert Image.open("out/solution.png").width == 6 * 220
    assert "'pdf'" in the_error(fraclap("plot", "out", "--format", "pdff", code=2))


@pytest.mark.slow
def test_plot_needs_only_the_directory():
    write(TIME_CASE)
    for name, alpha in (("a", 1.5), ("b", 0.7)):
        fl.run_case("case.toml", name, overrides={"alpha": alpha})
    os.remove("case.toml")
    source = """
        import sys
        from fraclap_mpi.cli.main import main
        assert main(["plot", "a", "b", "--animate", "-o", "both"]) == 0
        assert not {"mpi4py.MPI", "petsc4py"} & set(sys.modules)
    """
    drawn = [Path(line).name for line in script(source).out.split()]
    assert drawn == ["solution.png", "diagnostics.png", "snapshots.png", "snapshots.gif"]
    assert Image.open("both/snapshots.gif").n_frames == 6
