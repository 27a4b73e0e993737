"""How many threads to use, and how to share work among them."""

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.jit import pool
from fastcrf.jit.cores import limit_in, threadpool_limit, usable_cores

_WORK_PER_THREAD = 50_000  # nanoseconds: the least work that is worth waking a thread for


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, (int, np.integer)) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 are every usable core, -2 all but one, and so on.

    Unless it is positive, OMP_NUM_THREADS, `threadpool_limits` and Numba's setting limit it too.
    """
    check_n_jobs(n_jobs)
    if n_jobs is not None and n_jobs > 0:
        return int(min(n_jobs, usable_cores()))
    cores = min(
        usable_cores(), limit_in("OMP_NUM_THREADS"), threadpool_limit(), pool.callers_limit()
    )
    return int(max(1, cores + 1 + (n_jobs or -1)))


def threads_for(work: int, n_jobs: int | None) -> int:
    """Return the threads worth waking for about so many nanoseconds of work."""
    if work < 2 * _WORK_PER_THREAD:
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
