"""Where the time of a fit goes."""

import functools
from pathlib import Path

from bench.dual_copies import new_ascent
from bench.measure import seconds
from bench.report import Rows
from bench.workloads import MAIN, WORKLOADS
from fastcrf import CRF, Corpus
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.table import make_settings


def _phases(name: str, data: Path) -> Rows:
    (X, y), params = WORKLOADS[name].load(data, True), WORKLOADS[name].params
    crf, corpus = CRF(n_jobs=2, **params), Corpus.build(X, y)
    make_problem = functools.partial(Problem, corpus, None, make_settings(params))
    problem = make_problem()
    make_objective = functools.partial(Likelihood, problem.plan, problem.parts, problem.allocate)
    make_ascent = functools.partial(new_ascent, problem)
    weights, gradient = problem.zeros() + 0.01, problem.zeros()
    rows = {
        "whole fit, s": seconds(lambda: crf.fit(X, y), 2),
        "hashing, s": seconds(lambda: Corpus.build(X, y), 3),
        "counting and choosing weights, s": seconds(make_problem, 3),
        "packing for dual ascent, s": seconds(lambda: make_ascent(2), 3),
        "optimising, s": crf.history_[-1]["seconds"] - crf.history_[0]["seconds"],
        "building the model, s": seconds(lambda: problem.weights_of(weights).without_zeros(), 3),
        "iterations": crf.n_iter_,
        "of which dual": sum(record["solver"] == "dual" for record in crf.history_),
    }
    for n_threads in (1, 2):
        ascent = make_ascent(n_threads)
        times = sorted(seconds(ascent.one_pass) for _ in range(7))
        rows[f"a dual pass, {n_threads} thread{'s' * (n_threads > 1)}, ms"] = 1e3 * times[3]
    rows["batching and packing for L-BFGS, s"] = seconds(lambda: make_objective(2), 3)

    objectives = [make_objective(1, may_batch=False), make_objective(1), make_objective(2)]
    calls = [functools.partial(objective, weights, gradient) for objective in objectives]
    in_turn = [[1e3 * seconds(call) for call in calls] for _ in range(61)]  # to share the noise
    alone, one, two = (sorted(own) for own in zip(*in_turn, strict=True))
    return rows | {
        "loss and gradient, 1 thread, without batches, ms": alone[30],
        "loss and gradient, 1 thread, ms": one[30],
        "loss and gradient, 2 threads, ms": two[30],
        "1 thread over 2": one[30] / two[30],
        "the fastest on 2 threads, ms": two[0],
        "1 thread over 2, in the fastest": one[0] / two[0],
    }


def run(data: Path) -> dict[str, Rows]:
    return {name: _phases(name, data) for name in MAIN}
