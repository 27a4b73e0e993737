"""How many threads to use, and how to share work among them."""

import functools
import math
import os
from pathlib import Path

import numpy as np
from numba.core import config

from fastcrf.core.arrays import Array

_WORK_PER_THREAD = 50_000

# Where cgroup v2 and v1 keep a container's CPU quota and its period.
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


@functools.cache
def _container_cores() -> float:
    for names in _QUOTA_FILES:
        try:
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
        except (OSError, ValueError):  # no such file, or a quota of "max"
            continue
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf


def usable_cores() -> int:
    """Count the cores this process may use. joblib sets NUMBA_NUM_THREADS in its workers."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf
    return int(min(config.NUMBA_NUM_THREADS, allowed, _container_cores()))


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 are every usable core, -2 all but one, and so on."""
    check_n_jobs(n_jobs)
    cores = usable_cores()
    if n_jobs is None:
        return cores
    return int(min(n_jobs, cores) if n_jobs > 0 else max(1, cores + 1 + n_jobs))


def threads_for(work: int, n_jobs: int | None) -> int:
    """Return the threads worth waking for about so many nanoseconds of work."""
    return 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(n_jobs), work // _WORK_PER_THREAD)


def balanced_cuts(starts: Array, n_chunks: int) -> Array:
    """Cut sequences into chunks of about as many tokens: chunk c is ``cuts[c]:cuts[c + 1]``."""
    if n_chunks == 1:
        return np.array((0, len(starts) - 1), np.int64)
    middles = (starts[:-1] + starts[1:]) // 2
    cuts = np.searchsorted(middles, np.arange(n_chunks + 1) * starts[-1] // n_chunks)
    cuts[-1] = len(starts) - 1
    return cuts.astype(np.int64)
