"""Runs chunks on threads, and leaves the rest of the process as it was.

Numba has one threading layer per process, which is the program's to choose and to start. If it has
started one that is safe to share, `prange` uses that, so that two sets of threads do not compete.
Otherwise we have helpers of our own. The chunks are the same, and so are the results.
"""

import contextlib
import ctypes
import functools
import math
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

from fastcrf.jit import cores
from fastcrf.jit.dispatch import Kernel, Unit, address_of
from fastcrf.jit.linking import address_in, c_library
from fastcrf.jit.signatures import (
    CLOCK,
    ELAPSED,
    LINE,
    LONGEST,
    LOOP,
    MOST_CHUNKS,
    N_THREADS,
    OFFERS,
    TOTAL,
    YIELD,
)
from fastcrf.jit.thread_budget import ThreadBudget

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process
_IDLE_SECONDS = 0.5  # after which a helper ends
_Loop = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)

_busy = threading.Lock()  # held while the threads run. Another caller does its chunks in turn
_alarms: dict[int, threading.Lock] = {}  # of each helper that is alive. Releasing it wakes that one
_budget = ThreadBudget()
_is_forked = False


def _after_fork() -> None:
    """A child has none of the threads, and the words may be those of a loop that was under way."""
    global _busy, _is_forked
    _busy, _is_forked = threading.Lock(), True
    _alarms.clear()
    launcher.cache_clear()
    _was_forked.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _was_forked() -> bool:
    """Say if this process is a fork, even one made before this module was imported."""
    if sys.platform != "linux":
        return _is_forked
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        return _is_forked or bool(flags & _FORKED_WITHOUT_EXEC)
    return _is_forked


def _layer() -> str | None:
    """Return the threading layer, if anyone has started Numba's threads."""
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        return str(sys.modules["numba"].threading_layer())
    return None


def callers_limit() -> float:
    """Return what this thread has asked for with ``numba.set_num_threads``."""
    return sys.modules["numba"].get_num_threads() if _layer() else math.inf


def _can_share_layer() -> bool:
    """workqueue aborts if two threads enter it, and GNU OpenMP does not survive a fork."""
    return _layer() in ("omp", "tbb") and not (_was_forked() or cores.is_bound())


@functools.cache
def _loop_address(is_prange: bool) -> int:
    source = Path(__file__).parent / "compiler" / "launcher.py"
    variant = sys.modules["numba"].__version__ if is_prange else "own threads"
    return address_of(
        Unit("launcher", source, variant, lambda to, *at: to.compile_launcher(is_prange, *at))
    )


@functools.cache
def launcher(is_prange: bool) -> Any:
    """Return the words that `signatures.py` describes, or None if threads cannot be used."""
    if sys.platform == "win32":
        clock = address_in(c_library(), "_timespec64_get")
        give_way = address_in(ctypes.CDLL("kernel32"), "SwitchToThread")
    else:  # macOS lacks the first before 10.15
        clock, give_way = (
            address_in(c_library(), name) for name in ("timespec_get", "sched_yield")
        )
    if not (clock and give_way):
        return None
    words = (ctypes.c_int64 * (OFFERS + LINE * MOST_CHUNKS))()
    words[CLOCK], words[YIELD], words[LOOP] = clock, give_way, _loop_address(is_prange)
    return words


def run(kernel: Kernel, arguments: tuple[Any, ...], n_chunks: int) -> None:
    """Run a kernel's chunks on a thread each, or on as many as are worth having just now."""
    n_threads = _budget.allowed(n_chunks, time.monotonic())
    if 1 < n_threads <= n_chunks <= MOST_CHUNKS and not _busy.locked():
        with _busy:
            if words := launcher(is_prange := _can_share_layer()):
                launch = functools.partial(kernel.run, arguments, ctypes.addressof(words), n_chunks)
                n_threads = (
                    _with_prange(launch, n_threads)
                    if is_prange
                    else _with_helpers(launch, n_threads, words)
                )
                if n_threads > 1:
                    durations = words[ELAPSED] / 1e9, words[TOTAL] / 1e9, words[LONGEST] / 1e9
                    _budget.record(n_threads, *durations, time.monotonic())
                return
    kernel.run(arguments, 0, n_chunks)


def _with_prange(launch: Any, n_threads: int) -> int:
    numba = sys.modules["numba"]
    callers_setting = numba.get_num_threads()
    n_threads = min(n_threads, numba.config.NUMBA_NUM_THREADS)
    try:
        if n_threads != callers_setting:  # setting it twice would take as long as a small kernel
            numba.set_num_threads(n_threads)
        launch()
    finally:
        if n_threads != callers_setting:
            numba.set_num_threads(callers_setting)
    return n_threads


def _with_helpers(launch: Any, n_threads: int, words: Any) -> int:
    words[N_THREADS] = n_threads
    for number in range(1, n_threads):
        if (alarm := _alarms.get(number)) is None:
            alarm = threading.Lock()
            with contextlib.suppress(RuntimeError):  # there is no thread to be had
                arguments = number, alarm, words, cores.allowed_cores()
                threading.Thread(None, _help, "fastcrf", arguments, daemon=True).start()
                _alarms[number] = alarm
        elif alarm.locked():
            alarm.release()
    launch()
    return n_threads


def _help(number: int, alarm: threading.Lock, words: Any, allowed: set[int]) -> None:
    with contextlib.suppress(AttributeError, OSError):  # a thread inherits its maker's cores
        os.sched_setaffinity(0, allowed)
    while True:
        if alarm.acquire(timeout=_IDLE_SECONDS):
            _Loop(words[LOOP])(ctypes.addressof(words), 0, 0, number)
        elif _busy.acquire(blocking=False):  # so that no caller counts on this thread meanwhile
            _alarms.pop(number, None)
            _busy.release()
            return
