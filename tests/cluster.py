"""What stands in for a cluster: faults at the system call, two hosts, and a small disk."""

import contextlib
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from support import ROOT, TESTS, Job

ALWAYS = 10**9  # as the COUNT of a rule: every call from then on


@functools.cache
def _fault_library():
    """Compile faults.c, once in each process. The folder is returned to keep it alive."""
    folder = tempfile.TemporaryDirectory()  # removed at exit
    library = Path(folder.name, "faults.so")
    Job("cc", "-shared", "-fPIC", "-O1", "-o", library, TESTS / "faults.c", "-ldl").finish()
    return library, folder


def faulty(rule="", rank=None):
    """The environment for a job that follows a rule of faults.c, on one rank or on all."""
    only = {} if rank is None else {"FAULT_RANK": str(rank)}
    return {"LD_PRELOAD": str(_fault_library()[0]), "FAULT": rule, **only}


def set_rule(rule):
    """Replace the rule, in a process that was started with `faulty()`.

    Returns how many calls the previous rule matched, and how many bytes they wrote.
    """
    library = ctypes.CDLL(os.environ["LD_PRELOAD"])
    counts = [ctypes.c_long.in_dll(library, f"fault_{name}").value for name in ("matches", "bytes")]
    library.fault_rule(rule.encode())
    return counts


class Unavailable(Exception):
    """This machine cannot provide the stand-in, usually because that needs root."""


class Hosts:
    """The hosts "a" and "b" of scripts/hosts. Each sees a disk of its own at the path `local`."""

    def __init__(self, folder):
        self.folder, self.local = folder, Path(folder, "local")

    def command(self, action, *arguments):
        """The command line for an action of scripts/hosts."""
        return ROOT / "scripts/hosts", action, self.folder, *arguments

    def do(self, action, *arguments):
        """Run an action of scripts/hosts to its end."""
        return Job(*self.command(action, *arguments)).finish()

    def launch(self, places, *command, env=None):
        """Start a command under mpirun, on places such as "a:2,b:1"."""
        return Job(*self.command("mpirun", places, *command), env=env)


def link_bytes():
    """The bytes that have crossed the link in both directions, for a process on either host."""
    lines = Path("/proc/net/dev").read_text().splitlines()
    counters = next(line for line in lines if "wire:" in line).partition(":")[2].split()
    return int(counters[0]) + int(counters[8])


@contextlib.contextmanager
def two_hosts():
    """Start two hosts as namespaces of this machine, and stop them afterwards."""
    # A short path, since it holds sockets.
    with tempfile.TemporaryDirectory() as scratch:
        hosts = Hosts(f"{scratch}/h")
        if "(Open MPI)" not in Job("mpirun", "--version").finish(None).out:
            raise Unavailable("the two hosts need Open MPI")
        if Job(*hosts.command("start")).finish(None).code:
            raise Unavailable("namespaces cannot be made here")
        try:
            yield hosts
        finally:
            hosts.do("stop")


@contextlib.contextmanager
def small_disk(folder, size="1m"):
    """Mount a small file system, and yield a function that remounts it with other options."""

    def mount(*arguments):
        return subprocess.run(["mount", *arguments, folder], capture_output=True)

    folder.mkdir()
    if not shutil.which("mount") or mount("-t", "tmpfs", "-o", f"size={size}", "tmpfs").returncode:
        raise Unavailable("mounting a small file system needs root")
    try:
        yield lambda options: mount("-o", f"remount,{options}").check_returncode()
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
