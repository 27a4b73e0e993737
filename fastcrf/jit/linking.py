"""Loads object code into this process, with llvmlite alone."""

import ctypes
import functools
import os
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

# The x86-64 levels that kernels are compiled for, best first, and the features that each adds.
_AVX2 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
X86_LEVELS = {
    "x86-64-v4": f"{_AVX2} avx512f avx512bw avx512cd avx512dq avx512vl",
    "x86-64-v3": _AVX2,
    "x86-64": "",
}


class Target(NamedTuple):
    """A processor, in LLVM's terms."""

    cpu: str
    features: str = ""


class ObjectCode(NamedTuple):
    entry: str  # the name of its one function
    needs: list[str]  # the symbols that it uses and does not define
    data: bytes


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    if binding.llvm_version_info[0] < 20:  # later ones do this themselves, and refuse the call
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def supported_targets() -> list[Target]:
    """Return what this processor can run, best first. Numba's variables can name another."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return [Target(name, os.environ.get("NUMBA_CPU_FEATURES", ""))]
    try:
        features = _llvm().get_host_cpu_features()
    except RuntimeError:
        return [Target(_llvm().get_host_cpu_name())]
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return [Target(_llvm().get_host_cpu_name(), features.flatten())]
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features["avx"] = False
    levels = X86_LEVELS.items()
    return [Target(level) for level, needs in levels if all(map(features.get, needs.split()))]


@functools.cache
def _engine() -> Any:
    llvm = _llvm()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def _in_python(symbol: str) -> int | None:
    found = getattr(ctypes.pythonapi, symbol, None)
    return None if found is None else ctypes.cast(found, ctypes.c_void_p).value


def link(code: ObjectCode, elsewhere: Callable[[str], int | None]) -> int | None:
    """Return the address of the code's entry, or None if a symbol that it needs is missing.

    Symbols are checked first because LLVM would end the process over a missing one. `elsewhere`
    looks up those that neither LLVM nor Python has. Calls must not overlap.
    """
    llvm, engine = _llvm(), _engine()
    for symbol in code.needs:
        if not llvm.address_of_symbol(symbol):
            if not (address := _in_python(symbol) or elsewhere(symbol)):
                return None
            llvm.add_symbol(symbol, address)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.data))
    engine.finalize_object()
    return engine.get_function_address(code.entry) or None
