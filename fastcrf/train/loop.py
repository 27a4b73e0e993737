"""Runs a solver to its end or its limit, and keeps its history and its best weights."""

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
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import (
    LEAST_PROMISED_LIMIT,
    Iteration,
    Record,
    Resources,
    State,
    measured,
    penalised_loss,
    record_of,
)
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
    if not (progress.finished or _is_at_limit(settings, progress)):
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
    weights = _model(problem, best, progress.support).without_zeros()
    return Outcome(weights, loss, progress.history, progress.best_iteration, best)


def _model(problem: Problem, weights: Array, support: Array | None) -> Weights:
    if support is None:
        return problem.weights_of(weights)
    return problem.restricted_to(support).weights_of(weights[support])


def _with_the_latest(progress: Progress, settings: Settings, resources: Resources) -> Progress:
    """A checkpoint that a lower limit ends may have weights whose loss was only estimated."""
    latest = progress.state.arrays.get("weights") if progress.state else None
    if latest is None or progress.best_iteration == len(progress.history):
        return progress
    if len(latest) != len(progress.best):  # those of a working set
        return progress
    result = measured(latest, penalised_loss(latest, settings, resources), 0, State("", {}))
    return _with_the_best(progress, result, len(progress.history), settings, resources)


def _is_at_limit(settings: Settings, progress: Progress) -> bool:
    return progress.is_at(solver_of(settings).iteration_limit(settings))


def _is_stale(settings: Settings, history: list[Record]) -> bool:
    return bool(history) and 0 < settings.early_stopping <= stale_iterations(history)


def _is_due(result: Iteration, progress: Progress, limit: int) -> bool:
    """Say if an iteration gets a record in the history.

    The work that is still due is spread evenly over the records that are left. Work that spends
    nothing gets any of them but the last, so no waste can bring the fit to its limit.
    """
    if (spent := result.state.spent) is None or limit < LEAST_PROMISED_LIMIT:
        return True
    before, n_left = progress.spent, limit - len(progress.history)
    return spent >= before + (limit - before) / n_left or (spent == 0 and n_left > 1)


def _or_the_best_if_last(result: Iteration, progress: Progress, settings: Settings) -> Iteration:
    """People read the last record as the model's, so it is of the weights that are kept."""
    is_spent = LEAST_PROMISED_LIMIT <= settings.max_iterations <= (result.state.spent or 0)
    is_worse = progress.is_exact and progress.loss < result.loss and not settings.early_stopping
    if is_worse and (is_spent or result.is_final):
        best = measured(progress.best, progress.loss, result.evaluations, result.state)
        return best._replace(is_final=result.is_final)
    return result


def _with_the_best(
    progress: Progress, result: Iteration, number: int, settings: Settings, resources: Resources
) -> Progress:
    """Keep an iteration's weights, with their loss, if they are the best so far."""
    history = progress.history
    if settings.early_stopping and number:
        scores = [-math.inf, *(record["dev_accuracy"] for record in history)]
        is_best = number == len(history) and not result.is_start and scores[-1] > max(scores[:-1])
    elif not solver_of(settings).minimises_likelihood:
        is_best = True
    elif result.is_exact != progress.is_exact:  # an estimate never displaces an exact loss
        is_best = result.is_exact
    elif result.is_start and np.array_equal(result.weights, progress.best):
        is_best = True  # perhaps in a higher precision
    else:
        if result.is_start and result.loss > progress.loss:  # float32 may have flattered the best
            loss = penalised_loss(progress.best.astype(np.float64), settings, resources)
            progress = progress._replace(loss=loss)
        is_best = result.loss <= progress.loss
    if not is_best:
        return progress
    is_alike = result.weights.dtype == progress.best.dtype
    if result.support is not None and progress.support is not None and is_alike:
        best = progress.best  # a copy of millions of zeros would cost more than the step did
        best[progress.support] = 0
        best[result.support] = result.weights[result.support]
    else:
        best = result.weights.copy()
    return progress._replace(
        best=best,
        support=result.support,
        loss=result.loss,
        is_exact=result.is_exact,
        best_iteration=number,
    )


def _iterate(problem: Problem, context: FitContext, progress: Progress) -> Progress:
    """A fit that `max_iterations` ends is not finished: a higher one goes on from its state."""
    settings, history, resources = problem.settings, progress.history, context.resources
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    iterations = solver_of(settings).iterations(problem, progress.best, progress.state, resources)
    unrecorded: Iteration | None = None  # the latest step, until a record covers it
    while not (progress.finished or _is_at_limit(settings, progress)):
        if _is_stale(settings, history) or (result := next(iterations, None)) is None:
            if unrecorded is None:
                return progress._replace(state=None, finished=True)
            result = unrecorded._replace(is_start=False, is_final=True)
        is_due = result.is_final or _is_due(result, progress, settings.max_iterations)
        if result.is_start or not is_due:
            if not result.is_start or unrecorded is not None:  # a start has that step's weights
                unrecorded = result
            number = len(history) + (unrecorded is not None)
            progress = _with_the_best(progress, result, number, settings, resources)
            continue

        result = _or_the_best_if_last(result, progress, settings)
        record, unrecorded = record_of(len(history) + 1, result), None
        if context.holdout is not None:
            record |= context.holdout.evaluate(_model(problem, result.weights, result.support))
        history.append(
            record | {"sequences": len(problem.corpus), "seconds": time.perf_counter() - began}
        )
        progress = _with_the_best(progress, result, len(history), settings, resources)._replace(
            state=None if result.is_final else result.state, finished=result.is_final
        )
        context.report(history[-1])
        if context.checkpoint is not None:
            context.checkpoint.offer(progress)
    return progress
