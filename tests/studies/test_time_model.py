"""What `fraclap plan` says about a cluster: its flags, the time, its limit and the advice."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import POISSON_CASE, write

from fraclap_mpi.cli import arguments, inspect
from fraclap_mpi.errors import InputError
from fraclap_mpi.grid.decomposition import best_decomposition
from fraclap_mpi.operator import footprint
from fraclap_mpi.studies.cluster import Cluster
from fraclap_mpi.studies.plan import traffic_of_all_ranks
from fraclap_mpi.transforms.compiled import library


@pytest.fixture(autouse=True)
def same_processor_everywhere(monkeypatch):
    monkeypatch.setattr(library, "widths", lambda: [32, 16])


@pytest.fixture
def planned(capsys):
    """A function from the flags of `fraclap plan` to its JSON, for a square with n = 1024."""

    def run(flags):
        write(POISSON_CASE.replace("[-1, 0.5]", "[-1, 1]").replace("n = 24", "n = 1024"))
        inspect.plan(arguments.parse(["plan", "case.toml", "--json", *flags.split()]))
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("engine", ["compiled", "fftw"])
def test_a_slow_link_takes_the_time_of_its_bytes(planned, engine):
    time = planned(f"--nodes 4 --cores 2 --link-rate 1MB/s --set solver.engine={engine}")["time"]
    # A node holds a quarter of two fields, sends three quarters of that, and returns as much.
    assert time["matvec"]["total"] == pytest.approx(8 * 1024**2 * 3 / 4 / 1e6, rel=0.01)
    assert time["limit"] == "link rate" and time["iteration"] > 1.2 * time["matvec"]["total"]


def test_the_limit_is_named(planned):
    assert planned("--nodes 2 --cores 2 --link-rate 10Tbit/s")["time"]["limit"] == "computation"
    assert planned("--nodes 8 --cores 2 --link-latency 0.1s")["time"]["limit"] == "link latency"
    alone = planned("--cores 4 --link-rate 1kbit")["time"]
    assert alone["limit"] == "computation" and alone["matvec"]["link_bytes"] == 0


def test_threads_are_recommended_where_ranks_would_idle(planned):
    assert planned("--nodes 2 --cores 4")["recommended"]["threads"] == 1
    model = planned("--nodes 4 --cores 64 --set grid.n=128")
    advice = model["recommended"]
    assert advice["threads"] > 1 and advice["ranks"] * advice["threads"] == 256
    assert model["ranks"] == advice["ranks"]
    assert planned("--nodes 2 --cores 4 --ranks 4")["time"]["threads"] == 2


@pytest.mark.parametrize("rate", ["8Gbit/s", "8gbit", "1 GB/s", "8e3Mbps", "1e9B/s"])
def test_rates_are_in_bits_or_bytes(rate):
    assert Cluster.from_flags(cores=1, link_rate=rate).link_rate == 1e9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nodes 0 --cores 2", "--nodes must be"),
        ("--nodes 2 --cores -1", "--cores must be"),
        ("--nodes 2", "give --cores"),
        ("--nodes 2 --ranks 0", "--ranks must be"),
        ("--nodes 4 --cores 2 --ranks 9", "from 4 to 8"),
        ("--nodes 4 --cores 2 --ranks 3", "Give at least 4"),
        ("--nodes 1000000 --cores 1000000", "Lower --nodes"),
        ("--nodes 2000 --cores 2", "fewer --nodes"),
        *(
            (f"--cores 2 --link-rate={r}", "--link-rate")
            for r in ("100", "0Gbit", "-1GB", "1e999B")
        ),
        *((f"--cores 2 --link-latency={t}", "--link-latency") for t in ("2", "nan", "-1us", "")),
    ],
)
def test_bad_values_are_refused(planned, flags, message):
    with pytest.raises(InputError, match=message):
        planned(flags)


@given(
    st.lists(st.integers(2, 300), min_size=2, max_size=3),
    st.integers(1, 24),
    st.sampled_from(["auto", "pencil"]),
    st.sampled_from(["compiled", "fftw"]),
)
def test_the_groups_of_ranks_stand_for_every_rank(shape, ranks, kind, engine):
    if split := best_decomposition(tuple(shape), ranks, kind, [rank % 2 for rank in range(ranks)]):
        groups = traffic_of_all_ranks(split, engine)
        grouped = [(messages, size) for count, messages, size in groups for _ in range(count)]
        assert sorted(grouped) == sorted(footprint.traffic(split, r, engine) for r in range(ranks))
