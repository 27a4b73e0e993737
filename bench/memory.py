"""Peak memory over a stretch of code. Linux only: elsewhere it is reported as unknown."""

import contextlib
import ctypes
import gc
import threading
from pathlib import Path


def _status_mb(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


class PeakMemory:
    """Counts resident memory from the moment it is made."""

    def __init__(self) -> None:
        gc.collect()
        self._baseline = None
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)  # or freed pages would hide new allocations
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
            self._baseline = _status_mb("VmRSS")

    def megabytes(self) -> float | None:
        return None if self._baseline is None else _status_mb("VmHWM") - self._baseline


class AnonymousPeak:
    """Samples the whole process's memory that no file backs, every 10 ms."""

    def __enter__(self) -> "AnonymousPeak":
        self.megabytes, self._done = 0.0, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._done.wait(0.01):
            self.megabytes = max(self.megabytes, _status_mb("RssAnon"))
