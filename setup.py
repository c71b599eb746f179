"""Builds the C kernel, once for each precision and vector width. pyproject.toml has all the rest.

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
# The flags for each vector width in bytes. They follow the user's CFLAGS and undo any -march there,
# so that each build runs on every processor with its vectors. GCC's default tuning would split
# wide loads in two. Its early scheduling pays only with the 32 registers of AVX-512.
FLAGS_BY_WIDTH = {16: []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS.append("-march=x86-64")
    FLAGS_BY_WIDTH[16] = ["-mno-sse3"]
    FLAGS_BY_WIDTH[32] = ["-mavx2", "-mfma", "-mno-avx512f", "-mtune=haswell"]
    FLAGS_BY_WIDTH[64] = ["-mavx512f", "-mfma", "-mprefer-vector-width=512", "-fschedule-insns"]


class BuildKernels(build_ext):
    """Compiles the kernels in parallel, with OpenMP where the compiler has it."""

    def finalize_options(self):
        """Run up to six compilers at once, unless the user has chosen a number."""
        super().finalize_options()
        self.parallel = self.parallel or min(6, os.cpu_count() or 1)

    def build_extension(self, extension):
        """Build one kernel with OpenMP, or without it if that fails."""
        # All kernels have the same source, so each needs its own folder for the object file.
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        threaded = copy.deepcopy(extension)
        threaded.extra_compile_args.append("-fopenmp")
        threaded.extra_link_args.append("-fopenmp")
        try:
            build_ext.build_extension(builder, threaded)
        except CCompilerError:  # Apple's compiler has no OpenMP
            build_ext.build_extension(builder, extension)


def kernel(precision, width):
    """The extension for one C type, "double" or "float", and one vector width in bytes."""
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
    setup(ext_modules=kernels, cmdclass={"build_ext": BuildKernels})
