"""The two loops that run a kernel's chunks on threads: Numba's `prange`, and one for our own.

Both call every kernel through a function pointer. A ``parallel=True`` function per kernel would
compile its body several times over, would need a serial twin, and would tie its machine code to one
version of Numba.
"""

from typing import Any

from llvmlite import binding, ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from fastcrf.jit.decorators import step
from fastcrf.jit.signatures import (
    CLOCK,
    ELAPSED,
    FRAME,
    LINE,
    LONGEST,
    N_CHUNKS,
    N_DONE,
    N_THREADS,
    OFFERS,
    TASK_ADDRESS,
    TOTAL,
    YIELD,
)

_SPIN = 2_000_000  # nanoseconds for which a helper waits awake. Waking it takes some 50,000
_LOOKS = 256  # at a word, between two at the clock

WORD, _INT = ir.IntType(64), ir.IntType(32)
TASK = ir.FunctionType(ir.VoidType(), [WORD, WORD])  # (frame of arguments, chunk)
LAUNCH = ir.FunctionType(ir.VoidType(), [WORD] * 4)  # as `launch`

_TIMESPEC = ir.LiteralStructType([WORD, _INT, _INT])  # seconds, nanoseconds, padding
_TIMESPEC_GET, _TIME_UTC = ir.FunctionType(_INT, [_TIMESPEC.as_pointer(), _INT]), 1


def word_of(builder: Any, launcher: Any, index: Any) -> Any:
    """Emit a pointer to one of the launcher's words."""
    return builder.gep(
        builder.inttoptr(launcher, WORD.as_pointer()),
        [WORD(index) if isinstance(index, int) else index],
    )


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


@intrinsic
def _now(_: Any, launcher: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, args: _emit_now(builder, args[0])


@intrinsic
def _read(_: Any, launcher: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(word_of(builder, *args), "acquire", 8)

    return types.int64(types.int64, types.int64), emit


def _atomic(operation: str) -> Any:
    @intrinsic
    def change(_: Any, launcher: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, word_of(builder, *args[:2]), args[2], "acq_rel")

        return types.int64(*[types.int64] * 3), emit

    return change


_exchange, _add = _atomic("xchg"), _atomic("add")


@intrinsic
def _pause(_: Any) -> Any:
    """Leave the core to its other hardware thread for a moment."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if binding.get_process_triple().startswith("x86_64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), []
            )

    return types.none(), emit


@intrinsic
def _give_way(_: Any, launcher: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.load(word_of(builder, args[0], YIELD))
        builder.call(builder.inttoptr(address, ir.FunctionType(_INT, []).as_pointer()), [])

    return types.none(types.int64), emit


@step
def _take_chunks(launcher: int, own: int) -> None:
    """Run every chunk that is still on offer, and first the one whose data this thread has cached.

    The task is read only after a chunk is won, for until that is done no other can be launched.
    """
    for n in range(-1, _read(launcher, N_CHUNKS)):
        chunk = own if n < 0 else n
        offer = OFFERS + LINE * chunk
        if _read(launcher, offer) and _exchange(launcher, offer, 0):
            _run_timed(launcher, _read(launcher, TASK_ADDRESS), _read(launcher, FRAME), chunk)
            _add(launcher, N_DONE, 1)


@step
def share(launcher: int, task: int, frame: int, n: int) -> None:
    """Offer n chunks, and take them too, so that nothing waits for a helper that is not awake.

    Without a task, be helper n instead, until no work has come for a while.
    """
    if task == 0:
        since = _now(launcher)
        while 0 <= _now(launcher) - since < _SPIN:
            for _ in range(_LOOKS):
                if _read(launcher, OFFERS + LINE * n) and n < _read(launcher, N_THREADS):
                    _take_chunks(launcher, n)
                    since = _now(launcher)
                _pause()
            _give_way(launcher)
        return
    began = _start_timing(launcher)
    _exchange(launcher, TASK_ADDRESS, task)
    _exchange(launcher, FRAME, frame)
    _exchange(launcher, N_CHUNKS, n)
    _exchange(launcher, N_DONE, 0)
    for chunk in range(n):
        _exchange(launcher, OFFERS + LINE * chunk, 1)
    _take_chunks(launcher, 0)
    n_looks = 0
    while _read(launcher, N_DONE) < n:
        _pause()
        n_looks += 1
        if n_looks % _LOOKS == 0:
            _give_way(launcher)
    _end_timing(launcher, began)
