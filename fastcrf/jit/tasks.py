"""Steps as C functions of a frame, which holds their arguments, and one integer."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from fastcrf.jit.compiler.translation import OPTIONS, translate
from fastcrf.jit.decorators import cached

WORD = ir.IntType(64)
TASK = ir.FunctionType(WORD, [WORD, WORD])  # (frame, number)

_HOLDING_THE_GIL = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_FRAME_WORDS = 512


def emit_task(context: Any, builder: Any, body: Any, arguments: Any) -> tuple[Any, Any]:
    """Return a function that calls ``body(number, *arguments)``, and its frame's contents.

    It gives the integer that the body returns, if any. An error sets the frame's first word.
    """
    context.add_linking_libs([body.library])
    contents = cgutils.make_anonymous_struct(builder, [WORD(0), arguments])
    task = ir.Function(builder.module, TASK, builder.module.get_unique_name("task"))
    task.linkage = "internal"
    task.attributes.add("noinline")
    inner = ir.IRBuilder(task.append_basic_block())
    frame = inner.inttoptr(task.args[0], contents.type.as_pointer())
    stored = cgutils.unpack_tuple(inner, inner.load(cgutils.gep(inner, frame, 0, 1)))
    status, result = context.call_internal_no_propagate(
        inner, body.fndesc, body.signature, [task.args[1], *stored]
    )
    with inner.if_then(status.is_error):
        inner.store(WORD(1), cgutils.gep(inner, frame, 0, 0))
    inner.ret(result if result.type == WORD else WORD(0))
    return task, contents


def driver_for(function: Callable[..., Any], emitter: Callable[..., Any]) -> Any:
    """Compile f(integer, integer, arguments), whose code ``emitter(translated function)`` emits."""

    @intrinsic
    def emitted(_: Any, first: Any, second: Any, arguments: Any) -> Any:
        emit = emitter(translate(function, (types.int64, *arguments.types)))
        return types.int64(types.int64, types.int64, arguments), emit

    def drive(first: int, second: int, arguments: tuple[Any, ...]) -> Any:
        return emitted(first, second, arguments)

    drive.__qualname__ = f"drive_{function.__name__}"  # Numba derives symbol names from it
    return cached(njit(nogil=True, **OPTIONS)(drive), function)


def out_of_bounds(function: Callable[..., Any]) -> IndexError:
    """Only NUMBA_BOUNDSCHECK=1 makes a kernel raise."""
    return IndexError(f"kernel {function.__name__} went out of bounds")


def _filling_a_frame(body: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        task, contents = emit_task(context, builder, body, args[2])
        assert context.get_abi_sizeof(contents.type) <= 8 * _FRAME_WORDS
        builder.store(contents, builder.inttoptr(args[0], contents.type.as_pointer()))
        return builder.ptrtoint(task, WORD)

    return emit


def bindable(function: Callable[..., int]) -> Callable[..., Callable[[int], int]]:
    """Compile ``function(number, *arguments)`` into ``bind(*arguments)(number)``.

    Numba takes longer to unpack some dozens of arrays than a sentence takes to tag. A bound call
    unpacks nothing. It holds the GIL.
    """
    driver = driver_for(function, _filling_a_frame)

    def bind(*arguments: Any) -> Callable[[int], int]:
        frame = (ctypes.c_int64 * _FRAME_WORDS)()
        address = ctypes.addressof(frame)
        task = _HOLDING_THE_GIL(driver(address, 0, arguments))

        def call(number: int, _kept_alive: Any = arguments) -> int:
            result: int = task(address, number)
            if frame[0]:
                raise out_of_bounds(function)
            return result

        return call

    return bind
