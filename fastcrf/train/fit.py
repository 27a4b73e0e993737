"""Runs a trainer to its end, and keeps its history."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.train.holdout import Holdout
from fastcrf.train.iteration import Iteration, measured
from fastcrf.train.lbfgs import default_memories, minimise, preconditioner
from fastcrf.train.margin import correct_mistakes
from fastcrf.train.objective import Likelihood
from fastcrf.train.problem import Problem
from fastcrf.train.sgd import descend_stochastically
from fastcrf.train.warm_start import starting_vector
from fastcrf.weights import Weights

Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """The circumstances of a fit, beyond the problem itself."""

    n_threads: int
    random: np.random.Generator
    report: Callable[[Record], None]  # called after each iteration
    holdout: Holdout | None = None
    earlier: Weights | None = None  # to start from


class Outcome(NamedTuple):
    weights: Weights
    loss: float
    history: list[Record]
    best_iteration: int  # the one whose weights these are
    n_weights: int


def train(problem: Problem, run: Run) -> Outcome:
    settings, began = problem.settings, time.perf_counter()
    if settings.early_stopping and run.holdout is None:
        raise ValueError("early_stopping needs held-out data: pass X_dev and y_dev to fit")
    vector = np.zeros(problem.weight_set.size, problem.layout.dtype)
    if run.earlier is not None:
        vector = starting_vector(problem, run.earlier)
    iterations = _iterations(problem, vector, run)
    loss = next(iterations).loss if settings.algorithm == "lbfgs" else math.inf

    history: list[Record] = []
    best_iteration = 0
    for number, result in enumerate(islice(iterations, settings.max_iterations or None), 1):
        record = _record(number, result)
        keep = settings.algorithm != "l2sgd" or result.loss < loss
        if run.holdout is not None:
            record |= run.holdout.evaluate(problem.weights_of(result.weights))
            if settings.early_stopping:
                keep, result = run.holdout.is_best, result._replace(weights=result.weights.copy())
        if keep:
            vector, loss, best_iteration = result.weights, result.loss, number
        history.append(record | {"seconds": time.perf_counter() - began})
        run.report(history[-1])
        if run.holdout is not None and 0 < settings.early_stopping <= run.holdout.stale_iterations:
            break
    del iterations  # frees the optimiser's memory before the model is built
    if settings.algorithm == "l2sgd":  # its running loss belongs to no single set of weights
        loss = Likelihood(problem, run.n_threads)(vector, np.empty_like(vector))
        loss += settings.c2 * measured(vector, 0, 0).weight_norm ** 2
    weights = problem.weights_of(vector).without_zeros()
    return Outcome(weights, loss, history, best_iteration, len(vector))


def _iterations(problem: Problem, start: Array, run: Run) -> Iterator[Iteration]:
    settings = problem.settings
    if settings.algorithm == "l2sgd":
        return descend_stochastically(problem, start, run.random)
    if settings.algorithm != "lbfgs":
        return correct_mistakes(problem, start, run.random)
    if not settings.num_memories:
        settings = replace(settings, num_memories=default_memories(problem.weight_set, settings))
    diagonal = preconditioner(problem.weight_set, settings).astype(start.dtype)
    return minimise(Likelihood(problem, run.n_threads), start, diagonal, settings, run.n_threads)


def _record(number: int, result: Iteration) -> Record:
    if not math.isfinite(result.loss + result.weight_norm):
        raise ValueError(
            f"training diverged in iteration {number}; "
            "scale the feature values down, or use algorithm='lbfgs'"
        )
    figures = result._asdict()
    del figures["weights"]
    return {"iteration": number, **figures}
