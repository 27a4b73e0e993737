"""Compiles a kernel, or the launcher, to object code for some processor."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

from llvmlite import binding
from numba import types
from numba.core import codegen, config
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from fastcrf.jit.compiler.entry import emit_entry, emit_loop_entry, numba_type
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


def _compiled(
    body: Any, emit: Callable[[Any, str], None], entry: str, target: Target
) -> ObjectCode:
    """Join a translated step to the entry function that ``emit(module, entry)`` adds."""
    library = IrLibrary(_codegen(target), entry)
    module = library.create_ir_module(entry)
    emit(module, entry)
    library.add_ir_module(module)
    library.add_linking_library(body.library)
    library.finalize()
    _keep_only(library._final_module, entry)
    codegen.JITCodeLibrary._optimize_final_module(library)
    return _assembled(library._final_module, entry, target)


def compile_kernel(
    step: Step, mode: Mode, signature: Signature, entry: str, target: Target
) -> ObjectCode:
    with _compiling():
        chunk = [types.int64] if mode == Mode.CHUNKED else []
        body = translate(step, (*chunk, *numba_type(signature)))
        emit = functools.partial(emit_entry, signature=signature, mode=mode, body=body)
        return _compiled(body, emit, entry, target)


def compile_launcher(is_prange: bool, entry: str, target: Target) -> ObjectCode:
    """Only the `prange` loop may call Numba's runtime: the other runs where Numba is absent."""
    arguments = (types.int64,) * 4
    with _compiling():
        if not is_prange:
            body = translate(cast(Step, share), arguments)
            return _compiled(body, functools.partial(emit_loop_entry, body=body), entry, target)
        launcher = CFunc(launch, (arguments, types.none), {}, {"parallel": True})
        launcher.compile()
        module = binding.parse_assembly(launcher.inspect_llvm())
        module.get_function(launcher.native_name).name = entry
        _keep_only(module, entry)
        return _assembled(module, entry, target)
