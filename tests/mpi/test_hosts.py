"""Runs on two hosts, which are network namespaces of this machine."""

import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cluster import Unavailable, two_hosts
from support import (
    FRACLAP,
    POISSON_CASE,
    TIME_CASE,
    assert_same_run,
    run,
    solution,
    steps_done,
    summary,
    the_error,
    write,
)

pytestmark = [pytest.mark.mpi, pytest.mark.root]
RUN = (*FRACLAP, "run", "case.toml", "--no-plot", "-o")


@pytest.fixture
def hosts():
    try:
        with two_hosts() as made:
            yield made
    except Unavailable as reason:
        pytest.skip(str(reason))


def test_a_lost_host_is_survived_from_the_other(hosts):
    write(TIME_CASE.replace("end = 0.01", "end = 0.1"))
    run(to="whole", ranks=2)
    job = hosts.launch("a:1,b:1", *RUN, "out")
    job.wait_until(lambda: steps_done() > 12)
    hosts.do("crash", "a")
    assert job.finish(None).code != 0
    hosts.do("crash", "b")
    # The lock names the dead host, so the next run first listens for its heartbeat.
    hurried = "from fraclap_mpi.runs import lock; lock.SILENT_BEATS = 1; "
    hurried += "import fraclap_mpi.__main__ as m; m.main()"
    assert (
        "resuming"
        in hosts.launch("b:1,a:1", sys.executable, "-c", hurried, *RUN[3:], "out").finish().out
    )
    assert_same_run("out", "whole")
    assert summary()["hardware"]["nodes"] == 2


def test_a_directory_on_one_hosts_own_disk_is_refused(hosts):
    write(POISSON_CASE)
    error = the_error(hosts.launch("a:1,b:2", *RUN, hosts.local / "out").finish(2))
    assert "Rank 1 on b does not see" in error and "all nodes share" in error
    hosts.launch("b:2", *RUN, hosts.local / "out").finish()


def test_an_input_must_be_the_same_on_both_hosts(hosts):
    write(POISSON_CASE.replace('"1 + x^2 - y"', f'{{ file = "{hosts.local}/f.npy" }}'))
    for host, value, message in (
        ("a", 1.0, "is missing on b"),
        ("b", 2.0, "differs between a and b"),
        ("b", 1.0, None),
    ):
        np.save(Path(hosts.folder, f"disk-of-{host}", "f.npy"), np.full((23, 17), value))
        job = hosts.launch("a:1,b:1", *RUN, "out").finish(2 if message else 0)
        assert message is None or message in the_error(job)
    run("--set", "problem.f=1", to="plain")
    np.testing.assert_allclose(solution(), solution("plain"), atol=1e-9)


def test_the_link_takes_a_limit(hosts):
    hosts.do("limit", "80mbit")
    assert "rate 80Mbit" in hosts.do("on", "b", "tc", "qdisc").out
    hosts.do("limit", "off")
    assert "tbf" not in hosts.do("on", "b", "tc", "qdisc").out


def test_stopping_the_hosts_leaves_no_namespace():
    try:
        with two_hosts() as hosts:
            holders = [Path(hosts.folder, f"{host}.pid").read_text().strip() for host in "ab"]
    except Unavailable as reason:
        pytest.skip(str(reason))
    time.sleep(0.2)
    assert not any(Path(f"/proc/{pid}/ns/net").exists() for pid in holders)
