"""Starts Numba's threads, and leaves the rest of the process as it was."""

import contextlib
import functools
import importlib
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fastcrf.core.interrupts import deferring_signals
from fastcrf.jit.dispatch import Unit, address_of

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process

# Held while the threads run: Numba's workqueue layer aborts if two callers enter at once.
_busy = threading.Lock()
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
    return _launcher.cache_info().currsize > 0


def _start_layer(numba: Any) -> None:
    """Start Numba's threading layer, and undo what that does to the process's settings."""
    import multiprocessing
    from concurrent.futures import ThreadPoolExecutor

    method, wanted = multiprocessing.get_start_method(allow_none=True), numba.config.THREADING_LAYER
    if _was_forked():  # the parent may have used OpenMP, through PyTorch for one
        numba.config.THREADING_LAYER = "forksafe"
    try:
        # Starting sets OpenMP's thread count for the calling thread, so do it on another.
        with ThreadPoolExecutor(1) as aside:
            aside.submit(numba.get_num_threads).result()
    finally:
        numba.config.THREADING_LAYER = wanted
        if method is None:  # Numba made a multiprocessing lock, which fixed the start method
            multiprocessing.set_start_method(None, force=True)


@functools.cache
def _launcher() -> int:
    """Return the address of the `prange` loop, or 0 if threads cannot be used."""
    with deferring_signals():
        numba = importlib.import_module("numba")
        if _layer() is None:
            _start_layer(numba)
    if _layer() == "omp" and _was_forked():
        return 0
    source = Path(__file__).parent / "compiler" / "launcher.py"
    return address_of(
        Unit("launcher", source, numba.__version__, lambda to, *where: to.compile_launcher(*where))
    )


@contextlib.contextmanager
def threads(count: int) -> Iterator[int]:
    """Give a launcher that runs on so many threads, or 0 if there are none to be had just now."""
    busy = _busy
    if not busy.acquire(blocking=False):
        yield 0
        return
    try:
        launcher, numba = _launcher(), sys.modules["numba"]
        callers_setting, count = numba.get_num_threads(), min(count, numba.config.NUMBA_NUM_THREADS)
        if count == callers_setting:  # setting it twice would take as long as a small kernel
            yield launcher
            return
        numba.set_num_threads(count)
        try:
            yield launcher
        finally:
            numba.set_num_threads(callers_setting)
    finally:
        busy.release()
