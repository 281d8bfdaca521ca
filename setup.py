"""Builds the native kernels. They are optional: without a compiler, the torch path runs."""

import os
import platform
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

SOURCE = "src/groupshuffle/_kernels/csrc"
FLAGS = [
    "-std=c++17",
    "-O2",
    "-g0",
    "-ftree-vectorize",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-wrapv",
    "-fno-exceptions",
    "-fno-rtti",
    "-fvisibility=hidden",
]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq"]


def libraries():
    """One plain shared library per instruction set. ctypes loads them, so they suit any Python."""
    if sys.platform == "win32":  # MSVC lacks the vector extension that the source is written in.
        return []
    variants = {"portable": []}
    if platform.machine() == "x86_64" and "universal" not in sysconfig.get_platform():
        variants |= {"avx2": AVX2, "avx512": AVX512}
    return [
        Extension(
            f"groupshuffle._kernels.csrc.{name}",
            [f"{SOURCE}/{name}.cpp"],
            depends=sorted(glob(f"{SOURCE}/*.h")),
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in variants.items()
    ]


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname):
        return os.path.join(*fullname.split(".")) + ".abi3.so"  # The same for every Python.

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True


class WheelForAnyPython(bdist_wheel):
    """Not tagged abi3, which a free-threaded Python refuses: the libraries use no Python ABI."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=libraries(),
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": WheelForAnyPython},
)
