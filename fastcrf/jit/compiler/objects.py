"""Compiles a kernel, or the launcher, to object code for some processor."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, config
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from fastcrf.jit.compiler.entry import emit_entry, numba_type
from fastcrf.jit.compiler.launcher import launch, share
from fastcrf.jit.compiler.symbols import undefined_symbols
from fastcrf.jit.compiler.translation import IrLibrary, translate
from fastcrf.jit.linking import ObjectCode
from fastcrf.jit.signatures import Mode, Signature
from fastcrf.jit.steps import Step
from fastcrf.jit.targets import Target, accepts_cpu_name


@functools.cache
def _codegen(target: Target) -> Any:
    class ForTarget(codegen.JITCPUCodegen):
        def _get_host_cpu_name(self) -> str:
            return target.cpu

        def _get_host_cpu_features(self) -> str:
            return target.features

    return ForTarget("fastcrf")


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Hide some of the user's settings from Numba.

    Kernels are made of primitives that Python cannot run, so they are always compiled. The target
    decides their processor, and Numba would end the process over a name that does not fit.
    """
    with global_compiler_lock:
        config.reload_config()
        hidden: dict[str, Any] = {"DISABLE_JIT": False}
        if not accepts_cpu_name():
            hidden |= {"CPU_NAME": None, "CPU_FEATURES": None}
        before = {name: getattr(config, name) for name in hidden}
        vars(config).update(hidden)
        try:
            yield
        finally:
            vars(config).update(before)


def _keep_only(module: Any, entry: str) -> None:
    """Make every definition but the entry private.

    LLVM inlines a private function that has one caller, and then copies no tuples for it.
    """
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = binding.Linkage.internal


def _assembled(module: Any, entry: str, target: Target) -> ObjectCode:
    data = _codegen(target)._tm.emit_object(module)
    return ObjectCode(entry, undefined_symbols(data), data)


def compile_kernel(
    step: Step, mode: Mode, signature: Signature, entry: str, target: Target
) -> ObjectCode:
    with _compiling():
        chunk = [types.int64] if mode == Mode.CHUNKED else []
        body = translate(step, (*chunk, *numba_type(signature)))
        library = IrLibrary(_codegen(target), entry)
        module = library.create_ir_module(entry)
        emit_entry(module, entry, signature, mode, body)
        library.add_ir_module(module)
        library.add_linking_library(body.library)
        library.finalize()
        _keep_only(library._final_module, entry)
        codegen.JITCodeLibrary._optimize_final_module(library)
        return _assembled(library._final_module, entry, target)


def compile_launcher(is_prange: bool, entry: str, target: Target) -> ObjectCode:
    with _compiling():
        launcher = CFunc(
            launch if is_prange else share,
            ((types.int64,) * 4, types.none),
            {},
            {"parallel": is_prange},
        )
        launcher.compile()
        module = binding.parse_assembly(launcher.inspect_llvm())
        module.get_function(launcher.native_name).name = entry
        _keep_only(module, entry)
        return _assembled(module, entry, target)
