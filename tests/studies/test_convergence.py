"""Convergence studies in space and in time, by `fraclap convergence`."""

import pytest
from PIL import Image
from support import POISSON_CASE, TIME_CASE, fraclap, read_table, the_error, write


@pytest.mark.mpi
def test_errors_on_the_l_shape_show_order_two():
    fraclap("example", "l-shape")
    fraclap("convergence", "l-shape.toml", "--n", 64, 128, 256, "-o", "study", ranks=2)
    last = read_table("study/convergence.csv")[-1]
    assert [float(last["max_order"]), float(last["l2_order"])] == pytest.approx([2, 2], abs=0.1)
    assert Image.open("study/convergence.png").width > 300


@pytest.mark.mpi
def test_differences_in_space_match_the_papers_table():
    write(POISSON_CASE.replace("1.5", "1").replace('"1 + x^2 - y"', "1").replace("0.5]", "1]"))
    fraclap("convergence", "case.toml", "--n", 32, 64, 128, "-o", "space", ranks=3)
    computed = [float(row["max_difference"]) for row in read_table("space/convergence.csv")]
    assert computed == pytest.approx([1.631e-2, 1.155e-2], rel=1e-3)  # the paper's Table 5


@pytest.mark.slow
def test_grids_that_share_no_nodes_are_refused():
    write(POISSON_CASE.replace("1.5", "1").replace('"1 + x^2 - y"', "1").replace("0.5]", "1]"))
    assert "share nodes" in the_error(fraclap("convergence", "case.toml", "--n", 8, 12, 16, code=2))


@pytest.mark.slow
def test_differences_in_time_show_order_two():
    fraclap("convergence", write(TIME_CASE), "--dt", 1e-3, 5e-4, 2.5e-4, "-o", "time")
    assert float(read_table("time/convergence.csv")[-1]["l2_order"]) == pytest.approx(2, abs=0.1)
