"""Starts Numba's threads, and leaves the rest of the process as it was."""

import contextlib
import ctypes
import functools
import importlib
import math
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

from fastcrf.core.concurrency import Task
from fastcrf.core.interrupts import deferring_signals
from fastcrf.jit.dispatch import Kernel, Unit, address_of, loading
from fastcrf.jit.linking import address_in, c_library
from fastcrf.jit.signatures import CLOCK, ELAPSED, LONGEST, LOOP, TOTAL
from fastcrf.jit.thread_budget import ThreadBudget

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process

# Held while the threads run: Numba's workqueue layer aborts if two callers enter at once.
_busy = threading.Lock()
_budget = ThreadBudget()
_is_forked = False


def _after_fork() -> None:
    """Keep a child serial if its parent had threads: GNU OpenMP does not survive a fork."""
    global _busy, _is_forked
    was_in_use, _busy, _is_forked = is_started() or _busy.locked(), threading.Lock(), True
    if was_in_use:
        _busy.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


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


def is_started() -> bool:
    return launcher.cache_info().currsize > 0


def _start_layer(numba: Any) -> None:
    """Start Numba's threading layer, and undo what that does to the process's settings."""
    import multiprocessing

    method, wanted = multiprocessing.get_start_method(allow_none=True), numba.config.THREADING_LAYER
    if _was_forked():  # the parent may have used OpenMP, through PyTorch for one
        numba.config.THREADING_LAYER = "forksafe"
    try:
        # Starting sets OpenMP's thread count for the calling thread, so do it on another.
        Task(numba.get_num_threads).result()
    finally:
        numba.config.THREADING_LAYER = wanted
        if method is None:  # Numba made a multiprocessing lock, which fixed the start method
            multiprocessing.set_start_method(None, force=True)


def _clock() -> int | None:
    """Return the address of C's `timespec_get`, which macOS lacks before 10.15."""
    name = "_timespec64_get" if sys.platform == "win32" else "timespec_get"
    return address_in(c_library(), name)


@functools.cache
def launcher() -> Any:
    """Return the words that `signatures.py` describes, or None if threads cannot be used."""
    with loading, deferring_signals():
        numba = importlib.import_module("numba")
        if _layer() is None:
            _start_layer(numba)
    if (_layer() == "omp" and _was_forked()) or not (clock := _clock()):
        return None
    source = Path(__file__).parent / "compiler" / "launcher.py"
    words = (ctypes.c_int64 * 5)()
    unit = Unit("launcher", source, numba.__version__, lambda to, *at: to.compile_launcher(*at))
    words[CLOCK], words[LOOP] = clock, address_of(unit)
    return words


def run(kernel: Kernel, arguments: tuple[Any, ...], n_chunks: int) -> None:
    """Run a kernel's chunks on a thread each, or on as many as are worth having just now."""
    n_threads = _budget.allowed(n_chunks, time.monotonic())
    if n_threads > 1 and not _busy.locked():
        with _busy:
            if words := launcher():
                _run_on_threads(kernel, arguments, n_chunks, n_threads, words)
                return
    kernel.run(arguments, 0, n_chunks)


def _run_on_threads(
    kernel: Kernel, arguments: tuple[Any, ...], n_chunks: int, n_threads: int, words: Any
) -> None:
    numba = sys.modules["numba"]
    callers_setting = numba.get_num_threads()
    n_threads = min(n_threads, numba.config.NUMBA_NUM_THREADS)
    try:
        if n_threads != callers_setting:  # setting it twice would take as long as a small kernel
            numba.set_num_threads(n_threads)
        kernel.run(arguments, ctypes.addressof(words), n_chunks)
    finally:
        if n_threads != callers_setting:
            numba.set_num_threads(callers_setting)
    if n_threads > 1:
        durations = words[ELAPSED] / 1e9, words[TOTAL] / 1e9, words[LONGEST] / 1e9
        _budget.record(n_threads, *durations, time.monotonic())
