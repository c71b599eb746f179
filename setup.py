"""Builds the kernel, once for each precision and vector width. pyproject.toml has all the rest.

Without a C compiler the install goes on, and FFTW does the kernel's work.
"""

import copy
import os
import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCE = Path("fraclap_mpi/transforms/compiled/c")
FLAGS = ["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", "-fno-wrapv"]
# GCC's default tuning splits wide loads and copies in two.
FLAGS_BY_WIDTH = {16: []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS_BY_WIDTH[32] = ["-mavx2", "-mfma", "-mtune=haswell"]
    FLAGS_BY_WIDTH[64] = ["-mavx512f", "-mfma", "-mprefer-vector-width=512"]


class Build(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or min(6, os.cpu_count() or 1)

    def build_extension(self, extension):
        own = copy.copy(self)  # all have one source, and their object files must not meet
        own.build_temp = os.path.join(self.build_temp, extension.name)
        threaded = copy.deepcopy(extension)
        threaded.extra_compile_args.append("-fopenmp")
        threaded.extra_link_args.append("-fopenmp")
        try:
            build_ext.build_extension(own, threaded)
        except CCompilerError:  # Apple's compiler has no OpenMP
            build_ext.build_extension(own, extension)


def kernel(precision, width):
    return Extension(
        f"fraclap_mpi.transforms.compiled._kernel_{precision}_{width}",
        [os.fspath(SOURCE / "kernel.c")],
        depends=list(map(os.fspath, SOURCE.glob("*.h"))),
        define_macros=[("REAL", precision), ("BYTES", str(width))],
        extra_compile_args=FLAGS + FLAGS_BY_WIDTH[width],
        optional=True,
    )


if __name__ == "__main__":
    kernels = [kernel(precision, w) for precision in ("double", "float") for w in FLAGS_BY_WIDTH]
    setup(ext_modules=kernels, cmdclass={"build_ext": Build})
