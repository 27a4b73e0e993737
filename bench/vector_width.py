"""An evaluation of `chunk` on one thread, by the shipped code and by code compiled on the spot."""

import contextlib
import functools
import multiprocessing
import os
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from llvmlite import binding

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS
from fastcrf import Corpus
from fastcrf.jit.targets import Target, supported_targets
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings


@functools.cache
def _evaluation(data: Path, target: Target | None) -> Callable[[], float]:
    if target is not None:
        os.environ.update(NUMBA_CPU_NAME=target.cpu)
    problem = Problem(Corpus.build(*WORKLOADS["chunk"].load(data, True)), None, Settings())
    objective = Likelihood(problem.plan, problem.parts, problem.allocate, 1)
    return functools.partial(objective, problem.zeros() + 0.01, problem.zeros())


def _milliseconds(data: Path, target: Target | None) -> float:
    return 1e3 * seconds(_evaluation(data, target), 2)


def run(data: Path) -> Rows:
    host = Target(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    targets = {"shipped": None, "compiled on the spot for this very processor": host}
    if Target("x86-64-v3") in supported_targets():
        targets["AVX2 only"] = Target("x86-64-v3")
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        sides = [(stack.enter_context(ProcessPoolExecutor(1, spawn)), t) for t in targets.values()]
        rounds = [  # in turn, to share the noise
            [own.submit(_milliseconds, data, target).result() for own, target in sides]
            for _ in range(51)
        ]
    medians = map(statistics.median, zip(*rounds, strict=True))
    return {f"{title}, ms": median for title, median in zip(targets, medians, strict=True)}
