"""How many threads to use, and how to share work among them."""

import functools
import math
import os
from pathlib import Path

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.jit import pool

_WORK_PER_THREAD = 50_000  # nanoseconds: the least work that is worth waking a thread for
_WORK_TO_START = 100_000_000  # nanoseconds of work before threads start, which imports Numba

_work_done = 0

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


def _limit_in(variable: str) -> float:
    first = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP takes a list
    return int(first) if first.isdecimal() and int(first) else math.inf


def usable_cores() -> int:
    """Count the cores this process may use. joblib sets NUMBA_NUM_THREADS in its workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _limit_in("NUMBA_NUM_THREADS"), _container_cores()))


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 are every usable core, -2 all but one, and so on.

    Unless it is positive, OMP_NUM_THREADS and ``numba.set_num_threads`` limit it too.
    """
    check_n_jobs(n_jobs)
    if n_jobs is not None and n_jobs > 0:
        return int(min(n_jobs, usable_cores()))
    cores = min(usable_cores(), _limit_in("OMP_NUM_THREADS"), pool.callers_limit())
    return int(max(1, cores + 1 + (n_jobs or -1)))


def threads_for(work: int, n_jobs: int | None) -> int:
    """Return the threads worth waking for about so many nanoseconds of work.

    The answer depends on earlier calls, so use it only where any thread count gives one result.
    """
    global _work_done
    if work < 2 * _WORK_PER_THREAD:
        return 1
    _work_done += work
    if _work_done < _WORK_TO_START and not pool.is_started():
        return 1
    return min(thread_count(n_jobs), work // _WORK_PER_THREAD)


def balanced_cuts(starts: Array, n_chunks: int) -> Array:
    """Cut sequences into chunks of about as many tokens: chunk c is ``cuts[c]:cuts[c + 1]``."""
    if n_chunks == 1:
        return np.array((0, len(starts) - 1), np.int64)
    middles = (starts[:-1] + starts[1:]) // 2
    cuts = np.searchsorted(middles, int64_range(n_chunks + 1) * starts[-1] // n_chunks)
    cuts[-1] = len(starts) - 1
    return cuts.astype(np.int64)
