"""An evaluation on `chunk` with all that the processor has, and with nothing beyond AVX2."""

import json
import sys
from pathlib import Path

from bench.measure import in_new_process, seconds
from bench.report import Rows, hardware
from bench.workloads import WORKLOADS
from fastcrf import Corpus
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}


def _evaluation_ms(data: Path) -> float:
    problem = Problem(Corpus.build(*WORKLOADS["chunk"].load(data, True)), None, Settings())
    objective = Likelihood(problem.plan, problem.parts, problem.allocate, 2)
    weights, gradient = problem.zeros() + 0.01, problem.zeros()
    return 1e3 * seconds(lambda: objective(weights, gradient), 200)


def run(data: Path) -> Rows:
    rows = {"this processor's vectors, ms": _evaluation_ms(data)}
    if hardware()["vectors"] in ("avx512f", "avx2"):
        rows["AVX2 only, ms"] = in_new_process("bench.vector_width", str(data), **_AVX2)
    return rows


if __name__ == "__main__":
    print(_evaluation_ms(Path(*json.loads(sys.argv[1]))))
