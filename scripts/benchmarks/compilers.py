"""Builds the kernel with GCC and with clang, for a newer processor, and checks the machine code.

The checks read the code and time nothing, so they give the same answer on a busy machine.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]
COMPILERS = ("gcc", "clang-14" if shutil.which("clang-14") else "clang")
# The second adds AVX-512 even if this processor has none.
CFLAGS = "-march=native -mavx512vl"
# How the instructions that a build must not hold are encoded, by its vectors' bytes: AVX-512 with
# the prefix 62, AVX and BMI with c4 or c5, and SSSE3 and SSE4 with 0f 38 or 0f 3a.
TOO_NEW = {16: r"62|c4|c5|(66 |f2 |f3 )?(4. )?0f 3[8a]", 32: r"62"}
# AVX-512 has registers for all of a butterfly's vectors, but they stay on the stack if its loops
# are not unrolled. Then clang's code has five times GCC's accesses there, and else 0.6 to 1.5.
ON_STACK, MOST_ON_STACK = r"(?=.*%zmm).*\(%r[sb]p", 3


def build(compiler: str, folder: Path) -> Path:
    """Build all kernels as an installation does, and return the folder that holds them."""
    target = folder / compiler
    command = [sys.executable, "setup.py", "build_ext", "-b", target, "-t", target / "objects"]
    environment = {**os.environ, "CC": compiler, "CFLAGS": CFLAGS}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    kernels = target / "fraclap_mpi/transforms/compiled"
    if len(list(kernels.glob("*.so"))) != 6 or "loop not unrolled" in done.stderr:
        sys.exit(f"{compiler} did not build the six kernels as intended:\n{done.stderr}")
    return kernels


def instructions(kernels: Path, precision: str, width: int) -> list[tuple[str, str]]:
    """A build's instructions, each as its bytes and its text."""
    (library,) = kernels.glob(f"_kernel_{precision}_{width}.*so")
    listing = subprocess.check_output(["objdump", "-d", "--insn-width=15", library], text=True)
    return re.findall(r"^ *\w+:\t([\w ]+)\t(.+)$", listing, re.MULTILINE)


def faults(builds: list[Path], precision: str, width: int) -> list[str]:
    """Say what is wrong with the two compilers' code for one precision and width."""
    found, on_stack, name = [], [], f"{precision} in {width} bytes"
    for compiler, kernels in zip(COMPILERS, builds, strict=True):
        code = instructions(kernels, precision, width)
        if width in TOO_NEW:
            too_new = [text for encoding, text in code if re.match(TOO_NEW[width], encoding)]
            found += [f"{compiler}, {name}: older nodes lack {text}" for text in too_new[:1]]
        on_stack.append(sum(bool(re.match(ON_STACK, text)) for _, text in code))
    if width == 64:
        print(f"{name}: {on_stack[0]} accesses to the stack from GCC, {on_stack[1]} from clang")
        if on_stack[1] > MOST_ON_STACK * on_stack[0]:
            found.append(f"{name}: clang keeps vectors in memory, and will be slow")
    return found


def compare_speed(builds: list[Path]) -> None:
    """Print the time of a product with clang's kernel divided by that with GCC's."""
    from benchmarks import speed, timing
    from fraclap_mpi.studies.tables import as_text
    from fraclap_mpi.transforms.compiled import library

    def product(kernels: Path, width: int, ndim: int, n: int) -> timing.Task:
        """A product that keeps the build with which it was made."""
        library.load.cache_clear()
        settings = {"FRACLAP_KERNELS": str(kernels), "FRACLAP_VECTOR_BYTES": str(width)}
        with mock.patch.dict(os.environ, settings):
            task = speed.product(ndim, n)
            task()
        return task

    rows = []
    for width in library.widths():
        for ndim, n in ((2, 1024), (3, 96)):
            tasks = list(map(partial(product, width=width, ndim=ndim, n=n), builds[::-1]))
            what = f"clang / GCC, {library.WIDTHS[width]}, {n}^{ndim}"
            rows.append(timing.ratio(what, *timing.laps(tasks, 15)))
    print(as_text(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/check-kernel", description=__doc__)
    parser.add_argument("folder", type=Path, help="where to build")
    parser.add_argument("--time", action="store_true", help="also compare the kernels' speed")
    arguments = parser.parse_args()
    built = [build(compiler, arguments.folder) for compiler in COMPILERS]
    kinds = [(precision, width) for precision in ("double", "float") for width in (16, 32, 64)]
    all_faults = [fault for kind in kinds for fault in faults(built, *kind)]
    if arguments.time:
        compare_speed(built)
    sys.exit("\n".join(all_faults) or None)
