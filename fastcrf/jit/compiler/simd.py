"""Label scores held in vector registers, usable inside kernels.

A `Panel` is 8 to 48 adjacent scores, each in one lane of a SIMD register. It takes + - * and / with
a panel or a scalar. Its size is 8 * len(lanes), where `lanes` is a tuple whose items do not matter.
A tuple's length is part of its type, so Numba compiles a kernel for each size. Rows of scores are
padded to a whole number of panels. A panel is an array of 8- or 16-lane blocks because LLVM
scalarises a vector whose length is no power of two.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastcrf.jit.compiler.access import indexed_pointer
from fastcrf.jit.primitives import LOG_FLOOR

_INT32 = ir.IntType(32)
_FUSE = ("contract",)  # lets LLVM fuse a multiplication and an addition


class Panel(types.Type):
    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype, self.size = dtype, size
        element = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
        self.block = ir.VectorType(element, 8 if size % 16 else 16)
        self.n_blocks = size // self.block.count
        super().__init__(f"Panel({dtype} x {size})")


@register_model(Panel)
class _PanelModel(models.PrimitiveModel):
    def __init__(self, manager: Any, panel: Panel) -> None:
        super().__init__(manager, panel, ir.ArrayType(panel.block, panel.n_blocks))


def _block_pointers(context: Any, builder: Any, signature: Any, args: Any, panel: Panel) -> Any:
    first = indexed_pointer(context, builder, signature, args, panel.size)
    first = builder.bitcast(first, panel.block.as_pointer())
    return [builder.gep(first, [_INT32(k)]) for k in range(panel.n_blocks)]


def _blocks(context: Any, builder: Any, value: Any, kind: Any, panel: Panel) -> Any:
    """Return the blocks of a panel, or of a scalar repeated in every lane."""
    if isinstance(kind, Panel):
        return cgutils.unpack_tuple(builder, value)
    empty = ir.Constant(panel.block, ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, panel.dtype), _INT32(0)
    )
    lane_zero = ir.Constant(ir.VectorType(_INT32, panel.block.count), None)
    return [builder.shuffle_vector(first, empty, lane_zero)] * panel.n_blocks


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            _blocks(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        results = [operation(builder, *blocks) for blocks in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, results)

    return emit


def _across(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Reduce all lanes to one by halves, in an order that is the same on every CPU."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blocks = cgutils.unpack_tuple(builder, args[0])
        block = reduce(lambda x, y: operation(builder, x, y), blocks)
        while (half := block.type.count // 2) > 0:
            picks = ir.VectorType(_INT32, half)
            low = builder.shuffle_vector(block, block, picks(list(range(half))))
            high = builder.shuffle_vector(block, block, picks(list(range(half, 2 * half))))
            block = operation(builder, low, high)
        return builder.extract_element(block, _INT32(0))

    return emit


def _add(builder: Any, x: Any, y: Any) -> Any:
    return builder.fadd(x, y, flags=_FUSE)


def _subtract(builder: Any, x: Any, y: Any) -> Any:
    return builder.fsub(x, y, flags=_FUSE)


def _multiply(builder: Any, x: Any, y: Any) -> Any:
    return builder.fmul(x, y, flags=_FUSE)


def _divide(builder: Any, x: Any, y: Any) -> Any:
    return builder.fdiv(x, y)


def _above(builder: Any, x: Any, y: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(">", x, y), x.type)


def _larger(builder: Any, x: Any, y: Any) -> Any:
    """Return the larger, or `y` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _panel_typer(context: Any) -> Any:
    def typer(x: Any, y: Any) -> Any:
        return next((kind for kind in (x, y) if isinstance(kind, Panel)), None)

    return typer


for _operator, _operation in (
    (operator.add, _add),
    (operator.iadd, _add),
    (operator.sub, _subtract),
    (operator.mul, _multiply),
    (operator.imul, _multiply),
    (operator.truediv, _divide),
):
    type_callable(_operator)(_panel_typer)
    for _operands in ((Panel, Panel), (Panel, types.Number), (types.Number, Panel)):
        lower_builtin(_operator, *_operands)(_lanewise(_operation))


@intrinsic
def panel_size(_: Any, lanes: Any) -> Any:
    return types.intp(lanes), lambda context, *_: context.get_constant(types.intp, 8 * len(lanes))


@intrinsic
def zeros(_: Any, like: Any, lanes: Any) -> Any:
    """Return a panel of zeros with the element type of the array `like`."""
    panel = Panel(like.dtype, 8 * len(lanes))
    return panel(like, lanes), lambda context, *_: context.get_constant_null(panel)


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return the panel that starts at ``array[index]``."""
    panel = Panel(array.dtype, 8 * len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _block_pointers(context, builder, signature, args, panel)
        return cgutils.pack_array(builder, [builder.load(p, align=4) for p in pointers])

    return (panel(array, index, lanes), emit) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, panel: Any) -> Any:
    """Write a panel from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _block_pointers(context, builder, signature, args, panel)
        for block, pointer in zip(cgutils.unpack_tuple(builder, args[2]), pointers, strict=True):
            builder.store(block, pointer, align=4)

    fits = array.layout == "C" and array.dtype == panel.dtype
    return (types.none(array, index, panel), emit) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Ask for the panel at ``array[index]`` to be brought into cache. This never faults."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for lane in range(0, 8 * len(lanes), 16):
            item = builder.gep(data, [builder.add(args[1], args[1].type(lane))])
            builder.call(hint, [builder.bitcast(item, cgutils.voidptr_t), *map(_INT32, (0, 3, 1))])

    return types.none(array, types.intp, lanes), emit


@intrinsic
def narrowed(_: Any, lanes: Any) -> Any:
    """Return a panel size that divides this one, and of which AVX2's registers hold five."""
    kind = types.UniTuple(types.intp, len(lanes) if len(lanes) % 2 else 2)
    return kind(lanes), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    """Return the larger of x and y in each lane."""
    return x(x, y), _lanewise(_larger)


@intrinsic
def above(_: Any, x: Any, y: Any) -> Any:
    """Return 1 in the lanes where x > y, and 0 in the others."""
    return x(x, y), _lanewise(_above)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum of a panel's lanes."""
    return x.dtype(x), _across(_add)


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """Return the maximum of a panel's lanes."""
    return x.dtype(x), _across(_larger)


def _exp(builder: Any, x: Any) -> Any:
    """Compute e^x as 2^k * e^r, with k the integer nearest x / ln 2 and a series for e^r."""
    bits, mantissa_bits = (32, 23) if x.type.element == ir.FloatType() else (64, 52)
    integers = ir.VectorType(ir.IntType(bits), x.type.count)

    def constant(value: float, kind: Any = x.type) -> Any:
        return kind([value] * kind.count)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return _add(builder, _multiply(builder, a, b), c)

    floored = _larger(builder, constant(LOG_FLOOR), x)
    # Adding 1.5 * 2^mantissa_bits rounds to an integer and leaves it in the low bits.
    rounder = constant(1.5 * 2.0**mantissa_bits)
    rounded = multiply_add(floored, constant(1 / math.log(2)), rounder)
    r = multiply_add(builder.fsub(rounded, rounder), constant(-math.log(2)), floored)
    series = constant(1 / math.factorial(6))
    for power in range(5, -1, -1):
        series = multiply_add(series, r, constant(1 / math.factorial(power)))
    exponent = builder.shl(builder.bitcast(rounded, integers), constant(mantissa_bits, integers))
    result = builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), x.type)
    allowed = builder.fcmp_unordered("!=", x, constant(-math.inf))
    return builder.select(allowed, result, constant(0.0))


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """Return e^x for x <= 0 to float32 precision, floored at e^LOG_FLOOR. -inf gives 0."""
    return x(x), _lanewise(_exp)
