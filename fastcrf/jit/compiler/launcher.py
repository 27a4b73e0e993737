"""The one `prange` loop. It calls every threaded kernel through a function pointer.

A ``parallel=True`` function per kernel would compile its body several times over, would need a
serial twin for the cases where Numba's threads must not be entered, and would tie its machine code
to one version of Numba.
"""

from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from fastcrf.jit.signatures import CLOCK, ELAPSED, LONGEST, TOTAL

WORD, _INT = ir.IntType(64), ir.IntType(32)
TASK = ir.FunctionType(ir.VoidType(), [WORD, WORD])  # (frame of arguments, chunk)
LAUNCH = ir.FunctionType(ir.VoidType(), [WORD] * 4)  # as `launch`

_TIMESPEC = ir.LiteralStructType([WORD, _INT, _INT])  # seconds, nanoseconds, padding
_TIMESPEC_GET, _TIME_UTC = ir.FunctionType(_INT, [_TIMESPEC.as_pointer(), _INT]), 1


def word_of(builder: Any, launcher: Any, index: int) -> Any:
    """Emit a pointer to one of the launcher's words."""
    return builder.gep(builder.inttoptr(launcher, WORD.as_pointer()), [WORD(index)])


def _emit_now(builder: Any, launcher: Any) -> Any:
    """Emit the time in nanoseconds."""
    clock = builder.load(word_of(builder, launcher, CLOCK))
    time = cgutils.alloca_once(builder, _TIMESPEC)
    builder.call(builder.inttoptr(clock, _TIMESPEC_GET.as_pointer()), [time, _INT(_TIME_UTC)])
    seconds, nanoseconds = (builder.load(cgutils.gep(builder, time, 0, k)) for k in range(2))
    return builder.add(builder.mul(seconds, WORD(10**9)), builder.zext(nanoseconds, WORD))


@intrinsic
def _start_timing(_: Any, launcher: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for index in (TOTAL, LONGEST):
            builder.store(WORD(0), word_of(builder, args[0], index))
        return _emit_now(builder, args[0])

    return types.int64(types.int64), emit


@intrinsic
def _end_timing(_: Any, launcher: Any, began: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        elapsed = builder.sub(_emit_now(builder, args[0]), args[1])
        builder.store(elapsed, word_of(builder, args[0], ELAPSED))

    return types.none(types.int64, types.int64), emit


@intrinsic
def _run_timed(_: Any, launcher: Any, task: Any, frame: Any, chunk: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        launcher, task, *arguments = args
        began = _emit_now(builder, launcher)
        builder.call(builder.inttoptr(task, TASK.as_pointer()), arguments)
        duration = builder.sub(_emit_now(builder, launcher), began)
        for operation, index in (("add", TOTAL), ("max", LONGEST)):
            builder.atomic_rmw(operation, word_of(builder, launcher, index), duration, "monotonic")

    return types.none(*[types.int64] * 4), emit


def launch(launcher: int, task: int, frame: int, n_chunks: int) -> None:
    began = _start_timing(launcher)
    for chunk in prange(n_chunks):
        _run_timed(launcher, task, frame, chunk)
    _end_timing(launcher, began)
