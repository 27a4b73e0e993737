"""Sees that a fit which stops by itself is at its optimum: it goes on if not, or it warns."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective, tied
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import is_ill_scaled, per_weight, value_scales
from fastcrf.train.settings import MARGIN_ALGORITHMS, Settings
from fastcrf.train.solvers.block_preconditioned import BlockPreconditionedDescent, Metric
from fastcrf.train.solvers.choice import Resources, iterations_of
from fastcrf.train.solvers.iteration import Iteration, State

_CERTAIN_GAP = 1e-3  # of the loss
_WARNING_SLACK = 10.0


def iterations_to_optimum(
    problem: Problem,
    start: Array,
    state: State,
    resources: Resources,
    objective_in: Callable[[str], Objective],
) -> Iterator[Iteration]:
    """Yield the iterations of the chosen solver, and then any that the careful one must add."""
    settings, last = problem.settings, None
    if settings.algorithm in MARGIN_ALGORITHMS:
        yield from iterations_of(problem, start, state, resources)
        return
    scales = value_scales(problem)
    # On ill-scaled values the usual L-BFGS could waste all of `max_iterations`.
    starts_carefully = settings.algorithm == "lbfgs" and is_ill_scaled(scales)
    is_sequel = "careful" not in state and (bool(state) or not starts_carefully)
    if is_sequel:
        for last in iterations_of(problem, start, state, resources):
            yield last
        if list(state if last is None else last.state) == ["dual"]:  # it ended on its own gap
            return
        if last is not None and _is_certainly_near(last, settings.c2):
            return
        start, state = start if last is None else last.weights, {}
    metric = Metric(problem, scales, resources.n_threads)
    descent = BlockPreconditionedDescent(
        lambda dtype: tied(objective_in(dtype), problem.weight_set.ties), metric, settings
    )
    gap = descent.gap_at(start) if is_sequel else None
    if gap is None or not (gap.is_within(settings.delta) or _has_met_own_epsilon(last, settings)):
        gap = yield from descent.iterations(start, state, 0 if last is None else last.evaluations)
    if not gap.is_within(settings.delta, _WARNING_SLACK):
        _warn(problem, gap.worst, scales.peak)


def _gradient_norm(iteration: Iteration | None) -> float:
    pseudo_gradient = None if iteration is None else iteration.state.get("slope")
    return (
        math.inf
        if pseudo_gradient is None
        else math.sqrt(np.einsum("i,i", pseudo_gradient, pseudo_gradient, dtype=float))
    )


def _is_certainly_near(last: Iteration, c2: float) -> bool:
    """At most |g|^2 / (4 c2) is left to gain."""
    return _gradient_norm(last) <= math.sqrt(4 * c2 * _CERTAIN_GAP * max(last.loss, 0))


def _has_met_own_epsilon(last: Iteration | None, settings: Settings) -> bool:
    if last is None or not settings.has_chosen_epsilon:
        return False
    return settings.is_flat(_gradient_norm(last), last.weight_norm)


def _warn(problem: Problem, parameter: int, peaks: Array) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and seldom needed

    columns, ties = per_weight(problem, np.arange(len(peaks)), -1), problem.weight_set.ties
    tied_columns = columns[[parameter]] if ties is None else columns[ties == parameter]
    column = int(tied_columns[peaks[tied_columns].argmax()])
    worst = "the transitions" if column < 0 else f"the attribute {problem.columns.name(column)!r}"
    mend = "Raise c2, or lower epsilon and delta"
    if column >= 0 and not 0.01 < peaks[column] < 100:
        worst += f", whose values reach {peaks[column]:.3g} in size"
        mend = "Centre and scale its values, and leave it out of tokens where it is missing"
    warnings.warn(
        f"training stopped far from the optimum, so the model may be poor. Furthest off is the "
        f"weight of {worst}. {mend}",
        ConvergenceWarning,
        stacklevel=2,
    )
