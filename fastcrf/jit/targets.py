"""Which processors kernels are compiled for, and which of their code this one can run."""

import functools
import os
import platform
import warnings
from typing import Any, NamedTuple

_AVX2 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
# Each architecture's levels, best first, and the features that they need. Every 64-bit ARM has
# vectors and fused multiply-adds, so its baseline is all that kernels use.
_X86_LEVELS = {
    "x86-64-v4": f"{_AVX2} avx512f avx512bw avx512cd avx512dq avx512vl",
    "x86-64-v3": _AVX2,
    "x86-64": "",
}
_ARM_LEVELS = {"generic": ""}
_LEVELS = {
    "x86_64": _X86_LEVELS,
    "amd64": _X86_LEVELS,
    "aarch64": _ARM_LEVELS,
    "arm64": _ARM_LEVELS,
}


class Target(NamedTuple):
    """A processor, in LLVM's terms."""

    cpu: str
    features: str = ""


@functools.cache
def llvm() -> Any:
    from llvmlite import binding

    if binding.llvm_version_info[0] < 20:  # later ones do this themselves, and refuse the call
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def portable_levels() -> dict[str, str]:
    """Return the levels of this architecture, and none if it is an unusual one."""
    return _LEVELS.get(platform.machine().lower(), {})


@functools.cache
def _usable() -> tuple[list[Target], dict[str, Target]]:
    """Return what this processor can run, best first, and the names that choose among them."""
    try:
        features = llvm().get_host_cpu_features()
        host = Target(llvm().get_host_cpu_name(), features.flatten())
    except RuntimeError:
        features, host = {}, Target(llvm().get_host_cpu_name())
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features["avx"] = False
    levels = portable_levels().items()
    targets = [Target(level) for level, needs in levels if all(map(features.get, needs.split()))]
    targets = targets or [host]
    return targets, {host.cpu: host, "generic": targets[-1]} | {t.cpu: t for t in targets}


def accepts_cpu_name() -> bool:
    """Say if NUMBA_CPU_NAME is unset or known to fit.

    LLVM ends the process over a name that it does not know. So does an instruction that the
    processor lacks.
    """
    name = os.environ.get("NUMBA_CPU_NAME")
    return not name or name in _usable()[1]


@functools.cache
def supported_targets() -> list[Target]:
    """Return the targets to use, best first."""
    (targets, choices), name = _usable(), os.environ.get("NUMBA_CPU_NAME")
    if not accepts_cpu_name():
        warnings.warn(
            f"fastcrf ignores NUMBA_CPU_NAME={name}; on this machine it takes {', '.join(choices)}",
            stacklevel=1,
        )
    return [choices[name]] if name in choices else targets
