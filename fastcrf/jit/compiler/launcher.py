"""The one `prange` loop. It calls every threaded kernel through a function pointer.

A ``parallel=True`` function per kernel would compile its body several times over, would need a
serial twin for the cases where Numba's threads must not be entered, and would tie its machine code
to one version of Numba.
"""

from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

WORD = ir.IntType(64)
TASK = ir.FunctionType(ir.VoidType(), [WORD, WORD])  # (frame of arguments, chunk)
LAUNCHER = ir.FunctionType(ir.VoidType(), [WORD, WORD, WORD])  # as `launch`


@intrinsic
def _run_task(_: Any, task: Any, frame: Any, chunk: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], TASK.as_pointer()), args[1:])

    return types.none(types.int64, types.int64, types.int64), emit


def launch(task: int, frame: int, n_chunks: int) -> None:
    for chunk in prange(n_chunks):
        _run_task(task, frame, chunk)
