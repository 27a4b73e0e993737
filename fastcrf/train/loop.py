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
from fastcrf.train.convergence import iterations_to_optimum
from fastcrf.train.holdout import Holdout, stale_iterations
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.warm_start import starting_vector
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.choice import Resources
from fastcrf.train.solvers.iteration import Record, record_of


@dataclass(frozen=True)
class FitContext:
    """The circumstances of a fit, beyond the problem itself."""

    resources: Resources
    objective_in: Callable[[str], Objective]  # "float32" or "float64"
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
    earlier = context.earlier
    start = problem.zeros() if earlier is None else starting_vector(problem, earlier)
    progress = (checkpoint and checkpoint.load(start)) or Progress(start, math.inf, 0, [], {})
    if not (progress.finished or _is_at_limit(settings, progress.history)):
        with checkpoint.catching_signals() if checkpoint else contextlib.nullcontext():
            progress = _iterate(problem, context, progress)
            if checkpoint:
                checkpoint.save(progress)
    best, loss = progress.best, progress.loss
    if settings.algorithm == "l2sgd":  # its running loss belongs to no single set of weights
        loss = context.objective_in(best.dtype.name)(best, np.empty_like(best))
        exact = best.astype(np.float64)
        loss += float(settings.c1 * np.abs(exact).sum() + settings.c2 * np.square(exact).sum())
    if checkpoint:
        checkpoint.report_failure()
    weights = problem.weights_of(best).without_zeros()
    return Outcome(weights, loss, progress.history, progress.best_iteration, best)


def _is_at_limit(settings: Settings, history: list[Record]) -> bool:
    """SGD's own default limit ends only its passes: the fit may then need finishing."""
    is_binding = settings.has_chosen_limit or settings.algorithm != "l2sgd"
    return is_binding and 0 < settings.max_iterations <= len(history)


def _is_stale(settings: Settings, history: list[Record]) -> bool:
    return bool(history) and 0 < settings.early_stopping <= stale_iterations(history)


def _iterate(problem: Problem, context: FitContext, progress: Progress) -> Progress:
    """A fit that `max_iterations` ends is not finished: a higher one goes on from its state."""
    settings, history = problem.settings, progress.history
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    iterations = iterations_to_optimum(
        problem, progress.best, progress.state, context.resources, context.objective_in
    )
    if settings.algorithm == "lbfgs" and not progress.state:
        progress = progress._replace(loss=next(iterations).loss)
    while not _is_at_limit(settings, history):
        if _is_stale(settings, history) or (result := next(iterations, None)) is None:
            return progress._replace(state={}, finished=True)
        record = record_of(len(history) + 1, result)
        is_noisy = settings.algorithm == "l2sgd" and result.solver != "careful"
        keep = not is_noisy or result.loss < progress.loss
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
        progress = progress._replace(state=result.state)
        context.report(history[-1])
        if context.checkpoint is not None:
            context.checkpoint.offer(progress)
    return progress
