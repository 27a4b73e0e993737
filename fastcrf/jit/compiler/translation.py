"""Translates steps to LLVM code, in ways that keep compilation short."""

import functools
import importlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, sigutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin, models, register_model

from fastcrf.core.interrupts import check_ctrl_c
from fastcrf.jit.compiler.loops import with_counted_loops
from fastcrf.jit.steps import CFunction, Primitive, Step

_FLAGS = {
    "nopython": True,
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Not full fastmath: that assumes no infinities, and masks are -inf.
    "fastmath": {"contract"},
}


class IrLibrary(codegen.JITCodeLibrary):
    """Code that is only linked, to be optimised once as part of a whole kernel.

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


def type_of(callee: Step | Primitive | CFunction) -> Any:
    if isinstance(callee, CFunction):
        arguments, result = sigutils.normalize_signature(callee.signature)
        return types.ExternalFunction(callee.name, result(*arguments))
    if isinstance(callee, Primitive):
        module = importlib.import_module(f"fastcrf.jit.compiler.{callee.module}")
        cpu_target.target_context.refresh()  # takes in what that module has registered
        return cpu_target.typing_context.resolve_value_type(getattr(module, callee.name))
    return _type_of_step(callee)


def _type_of_step(callee: Step) -> Any:
    class Typing(AbstractTemplate):
        key = callee

        def generic(self, args: Any, kwargs: Any) -> Any:
            returned = translate(callee, args).signature.return_type
            return (returned[0] if callee.returns_view else returned)(*map(types.unliteral, args))

    @lower_builtin(callee, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        translated = translate(callee, signature.args)
        context.add_linking_libs([translated.library])
        result = context.call_internal(builder, translated.fndesc, translated.signature, args)
        return builder.extract_value(result, 0) if callee.returns_view else result

    return types.Function(Typing)


def translate(step: Step, argument_types: tuple[Any, ...]) -> Any:
    """Return Numba's compile result for a step, which holds no machine code."""
    if isinstance(step.function, dict):
        step = step.function[argument_types[0].instance_class]
    passed = (
        _ByAddress(kind.types, kind.instance_class)
        if isinstance(kind, types.NamedTuple)
        else types.unliteral(kind)
        for kind in argument_types
    )
    return _translate(step, tuple(passed))


@functools.cache
def _translate(step: Step, argument_types: tuple[Any, ...]) -> Any:
    check_ctrl_c()
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, _FLAGS | step.options)
    flags.no_compile = flags.no_cpython_wrapper = True
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = IrLibrary(target.codegen(), step.function.__qualname__)
    return compiler.compile_extra(
        typing, target, with_counted_loops(step.function), argument_types, None, flags, {}, library
    )
