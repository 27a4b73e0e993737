"""Lets a Dask worker reuse freed memory for a while.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, under which glibc maps every array over 128 KB
anew. Encoding makes several such arrays per batch, and would spend much of its time on page faults.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

from fastcrf.core.concurrency import PerProcessLock

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters' numbers in <malloc.h>
_USUAL_MMAP_BYTES = 128 << 10

_lock, _n_users = PerProcessLock(), 0


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """The worker's own settings return when its last such block ends."""
    _count_users(1)
    try:
        yield
    finally:
        _count_users(-1)


def _count_users(change: int) -> None:
    global _n_users
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mapped = os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if not trim.isdecimal() or mapped or platform.libc_ver()[0] != "glibc":
        return
    with _lock():
        _n_users += change
        libc = ctypes.CDLL(None)
        libc.mallopt(_TRIM_THRESHOLD, 64 << 20 if _n_users else int(trim))
        libc.mallopt(_MMAP_THRESHOLD, 8 << 20 if _n_users else _USUAL_MMAP_BYTES)
        if not _n_users:
            libc.malloc_trim(0)
