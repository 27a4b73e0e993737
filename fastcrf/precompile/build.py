"""Compiles the common kernels into the package. setup.py calls it, in a process of its own.

Each worker process runs some workloads, which compiles their kernels for this machine. It then
compiles the same kernels for any other target. Those that NUMBA_CACHE_DIR has are taken from there,
which is safe because a file is named by all that its code depends on.
"""

import contextlib
import gc
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from fastcrf.jit import dispatch, store, waiting
from fastcrf.jit.cores import usable_cores
from fastcrf.jit.targets import Target, portable_levels
from fastcrf.precompile.workloads import Command, common_work

_MOST_PROCESSES = 8  # each takes about 400 MB


def ship_kernels(choice: str, main: Command) -> None:
    """Fill `store.SHIPPED`: for this machine if `choice` is "native", or else for every level."""
    native = store.folder_name(store.active_target())
    if choice == "release" and native not in portable_levels():
        sys.exit("a release wheel is built on x86-64 or 64-bit ARM, without NUMBA_CPU_NAME")
    other_levels = [level for level in portable_levels() if level != native and choice == "release"]
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT"):  # for debugging, and not for shipping
            os.environ.pop(name, None)
        if cache := os.environ.get("NUMBA_CACHE_DIR"):
            with contextlib.suppress(OSError):
                shutil.copytree(Path(cache, "fastcrf"), Path(scratch, "fastcrf"))
        os.environ["NUMBA_CACHE_DIR"] = scratch
        out = Path(scratch, "shipped")
        for level in (native, *other_levels):
            (out / level).mkdir(parents=True)
        n_processes = min(usable_cores(), _MOST_PROCESSES)
        with ProcessPoolExecutor(n_processes, multiprocessing.get_context("spawn")) as pool:
            futures = [pool.submit(_compile, work, other_levels, out) for work in common_work(main)]
            for future in futures:
                future.result()
        shutil.copytree(out, store.SHIPPED, copy_function=shutil.copyfile)


def _compile(workload: Callable[[], None], other_levels: list[str], out: Path) -> None:
    gc.disable()  # the compiler's objects stay in use, and are many
    waiting.silence()
    workload()
    while dispatch.used:
        unit = dispatch.used.pop()
        for target in (store.active_target(), *map(Target, other_levels)):
            path = out / store.folder_name(target) / unit.file_name(target)
            if not path.exists():
                store.write(path, store.read(path.name) or unit.compile(target))
