"""The choice of the process grid and of the ranks' places, from the machines that they run on."""

import itertools
from fractions import Fraction

from hypothesis import given
from hypothesis import strategies as st

from fraclap_mpi.grid.decomposition import decompose
from fraclap_mpi.transforms.compiled.tiling import routes

deals = st.lists(st.integers(0, 3), min_size=2, max_size=12)


def fields_counted_by_pairs(split, machines):
    """Each rank sends an equal share of 8 fields to its peers along x, and of 4 along y."""
    total = Fraction(0)
    for one, other in itertools.product(range(split.ranks), repeat=2):
        (x, y, _), (other_x, other_y, _) = split.position(one), split.position(other)
        if machines[one] != machines[other]:
            total += Fraction(8 * (y == other_y), split.parts[0])
            total += Fraction(4 * (x == other_x), split.parts[1])
    return total / split.ranks


@given(deals)
def test_pencils_send_no_more_between_machines_than_slabs(machines):
    ranks = len(machines)
    pencils, slabs = (decompose((239,) * 3, ranks, kind, machines) for kind in ("pencil", "slab"))
    assert pencils.kind == "pencil" and pencils.position(0) == (0, 0, 0)
    assert [pencils.owners[pencils.position(rank)] for rank in range(ranks)] == list(range(ranks))
    assert pencils.traffic_between_machines(machines) == fields_counted_by_pairs(pencils, machines)
    assert pencils.traffic_between_machines(machines) <= slabs.traffic_between_machines(machines)
    assert slabs == decompose((239,) * 3, ranks, "slab")


def test_ranks_along_x_share_a_machine_however_they_were_dealt_out():
    for machines in ([rank // 16 for rank in range(512)], [rank % 32 for rank in range(512)]):
        split = decompose((255,) * 3, 512, machines=machines)
        assert split.parts == (16, 32, 1)
        assert all(len({machines[rank] for rank in line}) == 1 for line in split.owners[..., 0].T)


def test_many_thin_slabs_give_way_to_pencils_on_several_machines():
    assert decompose((511,) * 3, 64).kind == "slab"
    assert decompose((511,) * 3, 64, machines=[0, 1] * 32).parts == (32, 2, 1)
    assert decompose((511,) * 3, 64, "slab", [0, 1] * 32).kind == "slab"
    assert decompose((511,) * 3, 16, machines=[0, 1] * 8).kind == "slab"


def test_one_odd_machine_spoils_few_lines():
    machines = [0] * 7 + [1 + rank // 16 for rank in range(496)] + [32] * 9
    split = decompose((255,) * 3, 512, machines=machines)
    assert sum(len({machines[rank] for rank in line}) > 1 for line in split.owners[..., 0].T) == 1
    assert split.position(0) == (0, 0, 0)


@given(deals)
def test_each_rank_gets_one_message_from_each_other_machine(groups):
    sources, destinations = zip(*(routes(groups, peer) for peer in range(len(groups))), strict=True)
    for peer, group in enumerate(groups):
        assert sorted(groups[source] for source in sources[peer]) == sorted(set(groups) - {group})
        held = sorted(itertools.chain(*sources[peer].values()))
        assert held == [other for other in range(len(groups)) if groups[other] != group]
        assert sorted(destinations[peer]) == [p for p, its in enumerate(sources) if peer in its]
        served = [len(destinations[other]) for other, its in enumerate(groups) if its == group]
        assert max(served) - min(served) <= 1
