"""Items and views of arrays inside kernels, without the costs of Python's indexing rules."""

from itertools import accumulate
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def item_pointer(
    context: Any, builder: Any, kind: Any, value: Any, index: list[Any], reach: int
) -> Any:
    """Point at an array's item. NUMBA_BOUNDSCHECK checks `reach` items from there."""
    array, check = context.make_array(kind)(context, builder, value), context.enable_boundscheck
    if check:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(reach - 1))]
        cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
    return cgutils.get_item_pointer(context, builder, kind, array, index, boundscheck=check)


def indexed_pointer(context: Any, builder: Any, signature: Any, args: Any, reach: int = 1) -> Any:
    """Point at ``args[0][args[1]]``."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index_type.types, strict=True)
    else:
        parts = zip([args[1]], [index_type], strict=True)
    index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
    return item_pointer(context, builder, array_type, args[0], index, reach)


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """Return ``array[index]`` without the test for a negative index, which slows inner loops."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(indexed_pointer(context, builder, signature, args))

    return array.dtype(array, index), emit


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set ``array[index]`` without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        item = context.cast(builder, args[2], value, array.dtype)
        builder.store(item, indexed_pointer(context, builder, signature, args))

    return types.none(array, index, value), emit


@intrinsic
def view(_: Any, array: Any, start: Any, shape: Any) -> Any:
    """Return a contiguous array's memory, from a flat index on, in another shape."""
    kind = types.Array(array.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        result = context.make_array(kind)(context, builder)
        sizes = cgutils.unpack_tuple(builder, args[2])
        strides = list(accumulate(sizes[:0:-1], builder.mul, initial=source.itemsize))[::-1]
        data = builder.gep(source.data, [args[1]])
        context.populate_array(
            result, data=data, shape=sizes, strides=strides, itemsize=source.itemsize, meminfo=None
        )
        if context.enable_boundscheck:
            end = builder.add(args[1], result.nitems)
            limit = builder.add(source.nitems, args[1].type(1))
            cgutils.do_boundscheck(context, builder, end, limit)
        return result._getvalue()

    sizes = types.UniTuple(types.intp, len(shape))
    return (kind(array, types.intp, sizes), emit) if array.layout == "C" else None


@intrinsic
def as_item(_: Any, like: Any, value: Any) -> Any:
    """Convert a scalar to the element type of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[1], value, like.dtype)

    return like.dtype(like, value), emit
