"""The default fit over one with `n_jobs=1`, while other processes keep every core busy."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.corpora import Split
from bench.grid import SETTINGS
from bench.kinds_of_data import KINDS
from bench.report import Rows
from fastcrf import CRF
from fastcrf.jit.cores import usable_cores

_PROCESSES_PER_CORE = 2
_LEAST_FITS, _LEAST_SECONDS = 3, 5


@contextlib.contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: pass"]))
            stack.callback(process.kill)
        yield


def _ratios(split: Split, params: dict[str, Any]) -> list[float]:
    """Return the ratios of wall time and of CPU time, from fits that take turns."""
    totals, n_fits = {None: np.zeros(2), 1: np.zeros(2)}, 0
    while n_fits < _LEAST_FITS or totals[1][0] < _LEAST_SECONDS / 2:
        for n_jobs, total in totals.items():
            total -= time.perf_counter(), time.process_time()
            CRF(**params, n_jobs=n_jobs).fit(*split)
            total += time.perf_counter(), time.process_time()
        n_fits += 1
    return (totals[None] / totals[1]).tolist()


def run(data: Path) -> dict[str, Rows]:
    columns: dict[str, Rows] = {}
    for kind, make in KINDS.items():
        split = make(data)
        for setting in ("defaults", "c1=c2=0.1, 100"):
            CRF(**SETTINGS[setting]).fit(*split)  # loads kernels
            with _busy_processes(_PROCESSES_PER_CORE * usable_cores()):
                ratios = _ratios(split, SETTINGS[setting])
            for clock, ratio in zip(("wall", "CPU"), ratios, strict=True):
                columns.setdefault(f"{setting}: {clock}", {})[kind] = ratio
    return columns
