"""What a matvec sends between two hosts, by the byte counters of their link."""

import sys

import pytest
from cluster import Unavailable, link_bytes, two_hosts
from mpi4py import MPI
from support import TESTS

import fraclap_mpi as fl
from fraclap_mpi.studies.cluster import Cluster
from fraclap_mpi.studies.time_model import Job

WORLD = MPI.COMM_WORLD


def fields_on_the_link(ranks, ndim, n, decomposition, engine="compiled"):
    """The size of a matvec's traffic in fields, on these ranks of the world and in this order."""
    comm = WORLD.Split(int(WORLD.rank in ranks), [*ranks, WORLD.rank].index(WORLD.rank))
    grid = fl.Grid([(0, 1)] * ndim, n, comm=comm, decomposition=decomposition)
    A, u = fl.FractionalLaplacian(grid, 1.5, engine=engine), grid.field(1)
    sizes = []
    for _ in range(3):  # the least counts, since TCP sends some data twice on a busy machine
        WORLD.Barrier()
        before = link_bytes()
        WORLD.Barrier()
        if WORLD.rank in ranks:
            A @ u
        WORLD.Barrier()
        sizes.append(link_bytes() - before)
    return min(sizes) / (8 * grid.size)


def traffic_on_ranks():
    """Ranks 0 and 1 are on one host, and ranks 2 and 3 on the other."""
    in_order, in_turns = (0, 1, 2, 3), (0, 2, 1, 3)
    # The transform along the last axis is two fields. Half of it goes to the other host, and back.
    assert 2 < fields_on_the_link(in_turns, 2, 512, "slab") < 2.2
    for ranks, engine in ((in_order, "compiled"), (in_turns, "compiled"), (in_order, "fftw")):
        assert 2 < fields_on_the_link(ranks, 3, 64, "pencil", engine) < 2.2
    # With a third of the ranks on one host, 4/9 of it goes.
    assert 16 / 9 < fields_on_the_link((2, 0, 1), 3, 48, "pencil") < 1.1 * 16 / 9
    job = Job.on(Cluster(2, 2, 1e9, 0), (63,) * 3, 4, "pencil", "compiled")
    planned = 2 * job.product_time().link_bytes / (8 * 63**3)
    assert fields_on_the_link(in_order, 3, 64, "pencil") == pytest.approx(planned, rel=0.08)


@pytest.mark.mpi
@pytest.mark.root
def test_a_matvec_sends_two_fields_over_the_link():
    source = f"import sys; sys.path[:0] = {[str(TESTS), str(TESTS / 'mpi')]}; "
    source += "import fraclap_mpi, test_link_traffic; test_link_traffic.traffic_on_ranks()"
    try:
        with two_hosts() as hosts:
            hosts.launch("a:2,b:2", sys.executable, "-c", source).finish()
    except Unavailable as reason:
        pytest.skip(str(reason))
