"""Adds one step to the build: compiling the common kernels into the package.

FASTCRF_PRECOMPILE is "native" for this machine (the default), "release" for every processor of its
architecture, or "0" to leave all compiling to first use.
"""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

ROOT = Path(__file__).parent.resolve()
CHOICE = os.environ.get("FASTCRF_PRECOMPILE") or "native"
if CHOICE not in ("native", "release", "0"):
    sys.exit(f"FASTCRF_PRECOMPILE must be native, release or 0, not {CHOICE!r}")

# Run with the folder that holds the built package, and the choice.
PRECOMPILE = """
import sys
sys.path.insert(0, sys.argv[1])
from fastcrf.cli.main import main
from fastcrf.precompile.build import ship_kernels
ship_kernels(sys.argv[2], main)
"""


class BuildWithKernels(build_py):
    def run(self) -> None:
        built = ROOT if self.editable_mode else Path(self.build_lib).resolve()
        # An earlier build may have left modules that have moved since, and their code.
        stale = ROOT / "fastcrf/jit/shipped" if self.editable_mode else built / "fastcrf"
        shutil.rmtree(stale, ignore_errors=True)
        super().run()
        if CHOICE == "0":
            return
        command = [sys.executable, "-B", "-c", PRECOMPILE, built, CHOICE]
        if subprocess.run(command, check=CHOICE == "release").returncode:
            self.warn("the kernels could not be compiled now; they will be on first use")


class WheelForAnyPython(bdist_wheel):
    """The machine code is for one platform, but for no one version of Python."""

    def get_tag(self) -> tuple[str, str, str]:
        system = super().get_tag()[2]
        if system.startswith("linux_") and platform.libc_ver()[0] == "glibc":
            # PyPI refuses a bare linux tag. Kernels name no version of any symbol, so any glibc
            # that Numba runs on will do.
            machine = system.removeprefix("linux_")
            if machine in ("x86_64", "aarch64"):
                system = f"manylinux2014_{machine}.manylinux_2_17_{machine}"
        elif system.startswith("macosx_"):  # Python may be universal2, and the kernels are not
            system = f"macosx_11_0_{platform.machine()}"
        return "py3", "none", system


class MaybeCompiled(Distribution):
    def has_ext_modules(self) -> bool:
        return CHOICE != "0"


setup(
    distclass=MaybeCompiled,
    cmdclass={"build_py": BuildWithKernels, "bdist_wheel": WheelForAnyPython},
)
