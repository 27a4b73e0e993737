"""Runs a trainer to its end, and keeps its history."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.train.iteration import Iteration
from fastcrf.train.lbfgs import default_memories, minimise, preconditioner
from fastcrf.train.objective import Likelihood
from fastcrf.train.problem import Problem
from fastcrf.train.sgd import descend_stochastically
from fastcrf.weights import Weights

Record = dict[str, Any]


class Outcome(NamedTuple):
    weights: Weights
    loss: float
    history: list[Record]


def train(
    problem: Problem, n_threads: int, random: np.random.Generator, report: Callable[[Record], None]
) -> Outcome:
    """Train, calling `report` after each iteration."""
    settings = problem.settings
    vector = np.zeros(problem.weight_set.size, problem.layout.dtype)
    began, loss = time.perf_counter(), math.inf
    iterations: Iterator[Iteration]
    if settings.algorithm == "lbfgs":
        if not settings.num_memories:
            settings = replace(
                settings, num_memories=default_memories(problem.weight_set, settings)
            )
        diagonal = preconditioner(problem.weight_set, settings).astype(vector.dtype)
        iterations = minimise(Likelihood(problem, n_threads), vector, diagonal, settings, n_threads)
        loss = next(iterations).loss
    else:
        iterations = descend_stochastically(problem, vector, random)

    history: list[Record] = []
    for result in islice(iterations, settings.max_iterations or None):
        if not math.isfinite(result.loss):
            raise ValueError(
                f"training diverged in iteration {len(history) + 1}; "
                "scale the feature values down, or use algorithm='lbfgs'"
            )
        if result.loss < loss:
            vector, loss = result.weights, result.loss
        history.append(
            {
                "iteration": len(history) + 1,
                "loss": result.loss,
                "evaluations": result.evaluations,
                "weight_norm": result.weight_norm,
                "active_weights": int(result.active_weights),
                "seconds": time.perf_counter() - began,
            }
        )
        report(history[-1])
    del iterations  # frees the optimiser's memory before the model is built
    if settings.algorithm == "l2sgd":  # its running loss belongs to no single set of weights
        loss = _penalised_loss(problem, vector, n_threads)
    return Outcome(problem.weights_of(vector).without_zeros(), loss, history)


def _penalised_loss(problem: Problem, vector: Array, n_threads: int) -> float:
    likelihood = Likelihood(problem, n_threads)(vector, np.empty_like(vector))
    return likelihood + problem.settings.c2 * float(np.square(vector, dtype=np.float64).sum())
