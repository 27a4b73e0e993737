"""Which cores the process may use, and what limits the program around us has set."""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from ctypes import c_int
from pathlib import Path
from typing import Any

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_BINDING_VARIABLES = "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"
_BLAS_VARIABLES = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"
_LOADERS_OF_OPENMP = "sklearn", "torch", "numba.np.ufunc.omppool"
_IN_PYTORCH = re.compile(r"[/\\]torch[/\\.]lib")


def _quota_files() -> Iterator[list[Path]]:
    """Yield where cgroup v2 and v1 keep a quota and its period, for our group and those above."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        rows = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        groups += (row[-1] for row in rows if not row[1] or "cpu" in row[1].split(","))
    for own in (Path(group.lstrip("/")) for group in groups):
        for group in (own, *own.parents):
            yield [_CGROUPS / group / "cpu.max"]
            yield [_CGROUPS / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]


@functools.cache
def _quota() -> float:
    cores = math.inf
    for files in _quota_files():
        with contextlib.suppress(OSError, ValueError):  # no such file, or a quota of "max"
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            cores = min(cores, math.ceil(quota / period) if quota > 0 else math.inf)
    return cores


def limit_in(variable: str) -> float:
    first = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP takes a list
    return int(first) if first.isdecimal() and int(first) else math.inf


def is_bound() -> bool:
    """Say if OpenMP ties threads to cores. On loading, it then ties the main thread to one."""
    return any(os.environ.get(name, "").lower() not in ("", "false") for name in _BINDING_VARIABLES)


def _pools(api: str) -> list[Any]:
    return _pools_with(api, tuple(name in sys.modules for name in _LOADERS_OF_OPENMP))


@functools.cache
def _pools_with(api: str, loaders: tuple[bool, ...]) -> list[Any]:
    """The search takes milliseconds, so it is repeated only when another may have been loaded."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return []
    return list(ThreadpoolController().select(user_api=api).lib_controllers)


def threadpool_limit() -> float:
    """Return what `threadpool_limits` allows, as OpenMP shows it, or else BLAS.

    PyTorch sets its own OpenMP, and a variable for BLAS is not meant for us.
    """
    if "threadpoolctl" not in sys.modules:
        return math.inf
    pools = [pool for pool in _pools("openmp") if not _IN_PYTORCH.search(pool.filepath)]
    if not (pools or any(map(os.environ.get, _BLAS_VARIABLES))):
        pools = _pools("blas")
    return max((pool.num_threads or math.inf for pool in pools), default=math.inf)


def allowed_cores() -> set[int]:
    """OpenMP's places keep the cores that the process had before it was bound."""
    cores = (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else set(range(os.cpu_count() or 1))
    )
    for library in (runtime.dynlib for runtime in _pools("openmp")) if is_bound() else ():
        for place in range(
            library.omp_get_num_places() if hasattr(library, "omp_get_num_places") else 0
        ):
            numbers = (c_int * library.omp_get_place_num_procs(place))()
            library.omp_get_place_proc_ids(place, numbers)
            cores |= set(numbers)
    return cores


def usable_cores() -> int:
    """Count the cores this process may use. joblib sets NUMBA_NUM_THREADS in its workers."""
    return int(min(len(allowed_cores()), limit_in("NUMBA_NUM_THREADS"), _quota()))
