"""Runs a solver to its end or its limit, and keeps its history and its best weights."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.lattice.weights import Weights
from fastcrf.train.checkpoint import Checkpoint, Progress
from fastcrf.train.holdout import Holdout, stale_iterations
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.warm_start import starting_vector
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, Record, Resources, penalised_loss, record_of
from fastcrf.train.solvers.table import solver_of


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
    earlier = context.earlier
    start = problem.zeros() if earlier is None else starting_vector(problem, earlier)
    progress = (checkpoint and checkpoint.load(start)) or Progress(start, math.inf, 0, [])
    if not (progress.finished or _is_at_limit(settings, progress.history)):
        with checkpoint.catching_signals() if checkpoint else contextlib.nullcontext():
            progress = _iterate(problem, context, progress)
            if checkpoint:
                checkpoint.save(progress)
    elif not settings.early_stopping:
        progress = _with_the_latest(progress, settings, context.resources)
    best, loss = progress.best, progress.loss
    if solver_of(settings).minimises_likelihood and not progress.is_exact:
        loss = penalised_loss(best, settings, context.resources)
    if checkpoint:
        checkpoint.report_failure()
    weights = problem.weights_of(best).without_zeros()
    return Outcome(weights, loss, progress.history, progress.best_iteration, best)


def _with_the_latest(progress: Progress, settings: Settings, resources: Resources) -> Progress:
    """A checkpoint that a lower limit ends may have weights whose loss was only estimated."""
    latest = progress.state.arrays.get("weights") if progress.state else None
    if latest is None or progress.best_iteration == len(progress.history):
        return progress
    if not (loss := penalised_loss(latest, settings, resources)) < progress.loss:
        return progress
    return progress._replace(
        best=latest, loss=loss, is_exact=True, best_iteration=len(progress.history)
    )


def _is_at_limit(settings: Settings, history: list[Record]) -> bool:
    return 0 < solver_of(settings).iteration_limit(settings) <= len(history)


def _is_stale(settings: Settings, history: list[Record]) -> bool:
    return bool(history) and 0 < settings.early_stopping <= stale_iterations(history)


def _is_best(result: Iteration, progress: Progress, settings: Settings) -> bool:
    """Say if these weights replace the best so far. The history already has their record."""
    history = progress.history
    if settings.early_stopping and history:
        *earlier, accuracy = (record["dev_accuracy"] for record in history)
        return not result.is_start and accuracy > max(earlier, default=-math.inf)
    # A phase starts from the best weights, and measures them again in its own precision.
    if result.is_start or not solver_of(settings).minimises_likelihood:
        return True
    if result.is_exact != progress.is_exact:  # an estimate never displaces an exact loss
        return result.is_exact
    return result.loss <= progress.loss


def _iterate(problem: Problem, context: FitContext, progress: Progress) -> Progress:
    """A fit that `max_iterations` ends is not finished: a higher one goes on from its state."""
    settings, history = problem.settings, progress.history
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    solver = solver_of(settings)
    iterations = solver.iterations(problem, progress.best, progress.state, context.resources)
    while not _is_at_limit(settings, history):
        if _is_stale(settings, history) or (result := next(iterations, None)) is None:
            return progress._replace(state=None, finished=True)
        if not result.is_start:
            record = record_of(len(history) + 1, result)
            if context.holdout is not None:
                record |= context.holdout.evaluate(problem.weights_of(result.weights))
            record |= {"sequences": len(problem.corpus), "seconds": time.perf_counter() - began}
            history.append(record)
        if _is_best(result, progress, settings):
            progress = progress._replace(
                best=result.weights.copy(),
                loss=result.loss,
                is_exact=result.is_exact,
                best_iteration=progress.best_iteration if result.is_start else len(history),
            )
        progress = progress._replace(state=result.state)
        if not result.is_start:
            context.report(history[-1])
            if context.checkpoint is not None:
                context.checkpoint.offer(progress)
    return progress
