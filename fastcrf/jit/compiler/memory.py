"""Raw memory access for kernels that handle text."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastcrf.jit.primitives import BLOCK_BYTES


def _reader(kind: Any) -> Any:
    @intrinsic
    def read(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = builder.inttoptr(args[0], context.get_value_type(kind).as_pointer())
            return builder.load(pointer, align=1)

        return kind(types.intp), emit

    return read


word_at = _reader(types.intp)
uint64_at = _reader(types.uint64)
uint8_at = _reader(types.uint8)
float32_at = _reader(types.float32)
float64_at = _reader(types.float64)


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.intp(array), emit


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, size: Any) -> Any:
    """Copy between two addresses whose ranges do not overlap."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = [builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2]]
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)

    return types.none(types.intp, types.intp, types.intp), emit


@intrinsic
def copy_block(_: Any, target: Any, source: Any) -> Any:
    """Copy BLOCK_BYTES between two addresses, without a call or a branch."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), BLOCK_BYTES).as_pointer()
        block = builder.load(builder.inttoptr(args[1], kind), align=1)
        builder.store(block, builder.inttoptr(args[0], kind), align=1)

    return types.none(types.intp, types.intp), emit
