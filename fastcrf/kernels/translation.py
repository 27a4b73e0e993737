"""Translates steps to LLVM code, in ways that keep the first run's compilation short."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import models, register_model

OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Not full fastmath: that assumes no infinities, and masks are -inf.
    "fastmath": {"contract"},
}


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that only waits to be linked into a kernel.

    Numba would optimise and assemble a callee once for itself, and again in each caller above it.
    """

    def _skip(self, *_: Any) -> None:
        pass

    _optimize_functions = _optimize_final_module = _skip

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
    cpu_target.options.parse_as_flags(flags, OPTIONS | {"nopython": True} | extra_options)
    flags.no_compile = flags.no_cpython_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimised(target.codegen(), function.__qualname__)
    return compiler.compile_extra(
        typing, target, function, argument_types, None, flags, {}, library
    )
