"""An evaluation on `chunk` by the shipped code, and by code compiled on the spot."""

import json
import sys
from pathlib import Path

from llvmlite import binding

from bench.measure import in_new_process, seconds
from bench.report import Rows
from bench.workloads import WORKLOADS
from fastcrf import Corpus
from fastcrf.jit.linking import Target, supported_targets
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings


def _evaluation_ms(data: Path) -> float:
    problem = Problem(Corpus.build(*WORKLOADS["chunk"].load(data, True)), None, Settings())
    objective = Likelihood(problem.plan, problem.parts, problem.allocate, 2)
    weights, gradient = problem.zeros() + 0.01, problem.zeros()
    return 1e3 * seconds(lambda: objective(weights, gradient), 100)


def run(data: Path) -> Rows:
    host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    targets = {"compiled on the spot for this very processor": host}
    if Target("x86-64-v3") in supported_targets():
        targets["AVX2 only"] = "x86-64-v3", ""
    return {"shipped, ms": _evaluation_ms(data)} | {
        f"{title}, ms": in_new_process(
            "bench.vector_width", str(data), NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features
        )
        for title, (name, features) in targets.items()
    }


if __name__ == "__main__":
    print(_evaluation_ms(Path(*json.loads(sys.argv[1]))))
