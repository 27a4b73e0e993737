"""Runs a trainer to its end, and keeps its history."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.lattice.weights import Weights
from fastcrf.train.checkpoint import Checkpoint, Progress
from fastcrf.train.holdout import Holdout, stale_iterations
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.warm_start import starting_vector
from fastcrf.train.solvers.choice import Resources, iterations_of
from fastcrf.train.solvers.iteration import Record, record_of


@dataclass(frozen=True)
class FitContext:
    """The circumstances of a fit, beyond the problem itself."""

    resources: Resources
    report: Callable[[Record], None]  # called after each iteration
    holdout: Holdout | None = None
    earlier: Weights | None = None  # to start from
    checkpoint: Checkpoint | None = None


class Outcome(NamedTuple):
    weights: Weights
    loss: float
    history: list[Record]
    best_iteration: int  # the one whose weights these are
    parameters: Array


def train(problem: Problem, context: FitContext) -> Outcome:
    settings, checkpoint = problem.settings, context.checkpoint
    if settings.early_stopping and context.holdout is None:
        raise ValueError("early_stopping needs held-out data: pass X_dev and y_dev to fit")
    progress = checkpoint.load() if checkpoint else None
    if progress is None:
        start = (
            problem.zeros()
            if context.earlier is None
            else starting_vector(problem, context.earlier)
        )
        progress = Progress(start, math.inf, 0, [], {})
    if not progress.finished:
        with checkpoint.catching_signals() if checkpoint else contextlib.nullcontext():
            progress = _iterate(problem, context, progress)._replace(state={}, finished=True)
            if checkpoint:
                checkpoint.save(progress)
    best, loss = progress.best, progress.loss
    if settings.algorithm == "l2sgd":  # its running loss belongs to no single set of weights
        loss = context.resources.make_objective()(best, np.empty_like(best))
        exact = best.astype(np.float64)
        loss += float(settings.c1 * np.abs(exact).sum() + settings.c2 * np.square(exact).sum())
    weights = problem.weights_of(best).without_zeros()
    return Outcome(weights, loss, progress.history, progress.best_iteration, best)


def _iterate(problem: Problem, context: FitContext, progress: Progress) -> Progress:
    settings, history = problem.settings, progress.history
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    iterations = iterations_of(problem, progress.best, progress.state, context.resources)
    if settings.algorithm == "lbfgs" and not history:
        progress = progress._replace(loss=next(iterations).loss)
    while not 0 < settings.max_iterations <= len(history):
        if (
            history
            and settings.early_stopping
            and stale_iterations(history) >= settings.early_stopping
        ):
            break
        if (result := next(iterations, None)) is None:
            break
        record = record_of(len(history) + 1, result)
        keep = settings.algorithm != "l2sgd" or result.loss < progress.loss
        if context.holdout is not None:
            record |= context.holdout.evaluate(problem.weights_of(result.weights))
        if settings.early_stopping:
            keep = all(record["dev_accuracy"] > earlier["dev_accuracy"] for earlier in history)
        record |= {"sequences": len(problem.corpus), "seconds": time.perf_counter() - began}
        history.append(record)
        if keep:
            weights = result.weights.copy() if settings.early_stopping else result.weights
            progress = progress._replace(
                best=weights, loss=result.loss, best_iteration=len(history)
            )
        context.report(history[-1])
        if context.checkpoint is not None:
            context.checkpoint.offer(progress._replace(state=result.state))
    return progress
