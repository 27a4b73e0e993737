"""Translates steps to LLVM code, in ways that keep the first run's compilation short."""

import functools
import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import models, register_model

_FLAGS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Not full fastmath: that assumes no infinities, and masks are -inf.
    "fastmath": {"contract"},
}


class _OptimisedWhole(codegen.JITCodeLibrary):
    """A kernel's code. Numba would also optimise each function before it links them."""

    def _skip(self, *_: Any) -> None:
        pass

    _optimize_functions = _skip

    def _optimize_final_module(self) -> None:
        # LLVM inlines a private function that has one caller, and then copies no tuples for it.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and "fastcrf" in function.name:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if self.state.library is None:
            target = self.state.targetctx.codegen()
            self.state.library = _OptimisedWhole(target, function.__qualname__)
            self.state.library.enable_object_caching()
        # Compiling makes millions of objects, and each collection would visit the user's data too.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


OPTIONS = _FLAGS | {"pipeline_class": _Compiler}


class _Unoptimised(_OptimisedWhole):
    """Code that only waits to be linked into a kernel.

    Numba would optimise and assemble a callee once for itself, and again in each caller above it.
    """

    _optimize_final_module = _OptimisedWhole._skip

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def add_ir_module(self, module: Any) -> None:
        # Loops here are short and vary in length. Unrolled, they only compile more slowly.
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.runtime.disable")])
        loop = module.add_metadata([hint, hint])
        loop.operands = loop, hint  # a loop's metadata starts with itself
        for block in (block for function in module.functions for block in function.blocks):
            if block.terminator.opname == "br":
                block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)


class _ByAddress(types.NamedTuple):
    """A named tuple as a step's argument. Numba would pass each of its arrays as seven values."""


@register_model(_ByAddress)
class _ByAddressModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, value: Any) -> Any:
        return builder.load(value)


def translate(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    """Return Numba's compile result for a step, which holds no machine code."""
    if variants := getattr(function, "variants", None):
        function = variants[argument_types[0].instance_class]
    passed = (
        _ByAddress(kind.types, kind.instance_class)
        if isinstance(kind, types.NamedTuple)
        else types.unliteral(kind)
        for kind in argument_types
    )
    return _translate(function, tuple(passed))


@functools.cache
def _translate(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    extra_options = getattr(function, "options", {})
    cpu_target.options.parse_as_flags(flags, _FLAGS | {"nopython": True} | extra_options)
    flags.no_compile = flags.no_cpython_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimised(target.codegen(), function.__qualname__)
    return compiler.compile_extra(
        typing, target, function, argument_types, None, flags, {}, library, _Compiler
    )
