"""Where the time of a fit on `chunk` goes."""

import time
from pathlib import Path

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS
from fastcrf import CRF, Corpus
from fastcrf.train.objective import Likelihood
from fastcrf.train.problem import Problem
from fastcrf.train.settings import Settings


def run(data: Path) -> Rows:
    X, y = WORKLOADS["chunk"].load(data, True)
    crf = CRF(n_jobs=2).fit(X, y)
    rows = {
        "whole fit, s": seconds(lambda: crf.fit(X, y)),
        "hashing, s": seconds(lambda: Corpus.build(X, y), 3),
    }
    corpus = Corpus.build(X, y)
    rows["counting and choosing weights, s"] = seconds(lambda: Problem(corpus, None, Settings()), 3)
    problem, last = Problem(corpus, None, Settings()), crf.history_[-1]
    rows["packing, s"] = seconds(lambda: problem.plan.pack(problem.parts[0], problem.allocate), 3)
    rows["optimising, s"], rows["evaluations"] = last["seconds"], last["evaluations"]
    weights, gradient = problem.zeros() + 0.01, problem.zeros()
    rows["building the model, s"] = seconds(lambda: problem.weights_of(weights).without_zeros(), 3)

    objectives = {n: Likelihood(problem.plan, problem.parts, problem.allocate, n) for n in (1, 2)}
    times: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(31):  # in turn, so that both see the same machine
        for n_threads, objective in objectives.items():
            began = time.perf_counter()
            objective(weights, gradient)
            times[n_threads].append(time.perf_counter() - began)
    one, two = (1e3 * sorted(own)[15] for own in times.values())
    return rows | {
        "loss and gradient, 1 thread, ms": one,
        "loss and gradient, 2 threads, ms": two,
        "ratio": one / two,
    }
