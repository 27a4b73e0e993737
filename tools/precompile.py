"""Compiles the common kernels into a copy of the package: precompile.py FOLDER native|release

They are the kernels that `fastcrf.cli.rehearsal` calls. Each process compiles for this machine
what it needs to go on, and then the same for any other target.
"""

import gc
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

_MOST_PROCESSES = 8  # each takes about 400 MB


def _rehearse(work: Callable[[], None], other_levels: list[str], out: Path) -> None:
    from fastcrf.jit import dispatch, store, waiting
    from fastcrf.jit.linking import Target

    gc.disable()  # the compiler's objects stay in use, and are many
    waiting.silence()
    work()
    while dispatch.compiled:
        unit = dispatch.compiled.pop()
        for target in map(Target, other_levels):
            store.write(out / target.cpu / unit.file_name(target), unit.compile(target))


def main(choice: str, scratch: Path) -> None:
    from fastcrf.cli.rehearsal import common_work
    from fastcrf.jit import store
    from fastcrf.jit.linking import X86_LEVELS
    from fastcrf.jit.threads import usable_cores

    own, out = store.folder_name(store.active_target()), scratch / "shipped"
    if choice == "release" and own not in X86_LEVELS:
        sys.exit("a release wheel is built on x86-64, without NUMBA_CPU_NAME")
    others = [level for level in X86_LEVELS if level != own and choice == "release"]
    for level in others:
        (out / level).mkdir(parents=True)
    n_processes = min(usable_cores(), _MOST_PROCESSES)
    with ProcessPoolExecutor(n_processes, multiprocessing.get_context("spawn")) as pool:
        for done in [pool.submit(_rehearse, work, others, out) for work in common_work()]:
            done.result()
    shutil.copytree(scratch / "fastcrf", out / own)
    shutil.copytree(out, store.SHIPPED)


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        for name in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT"):  # for debugging, and not for shipping
            os.environ.pop(name, None)
        # An empty cache shows what is needed. Idle threads must not spin beside the compilers.
        os.environ.update(NUMBA_CACHE_DIR=folder, OMP_WAIT_POLICY="passive")
        main(sys.argv[2], Path(folder))
