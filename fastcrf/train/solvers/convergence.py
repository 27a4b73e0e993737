"""The convergence check: a fit that stops by itself is at its optimum, or goes on, or warns."""

import warnings
from collections.abc import Iterator

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import per_weight, value_scales
from fastcrf.train.solvers.block_phase import BlockPhase
from fastcrf.train.solvers.block_preconditioner import BlockPreconditioner, Gap
from fastcrf.train.solvers.contract import Iteration, Resources, State
from fastcrf.train.solvers.diagonal_phase import Ending

_ACCEPTED_BOUND = 1e-3  # of the loss: a fit that is provably this near needs no check
_WARNING_SLACK = 10.0  # how many times the usual gap may be left without a warning


def check_and_finish(problem: Problem, ending: Ending, resources: Resources) -> Iterator[Iteration]:
    """Estimate what an earlier phase has left. If that is too much, run the block phase."""
    settings = problem.settings
    if ending.gap_bound(settings.c2) <= _ACCEPTED_BOUND * max(ending.loss, 0):
        return
    phase = _block_phase(problem, resources)
    phase.start(ending.weights, ending.evaluations, n_memories=1)  # which saves memory
    gap = phase.gap()
    has_met_chosen_epsilon = settings.has_chosen_epsilon and settings.is_flat(
        ending.gradient_norm, ending.weight_norm
    )
    # Rounding can stop a fit in a narrow valley, where the estimate sees little left.
    is_cut_off = ending.is_abrupt and not settings.max_iterations
    if is_cut_off or not (gap.is_within(settings.delta) or has_met_chosen_epsilon):
        start = ending.weights.astype(np.float64) if is_cut_off else ending.weights
        yield phase.start(start, ending.evaluations)
        gap = yield from phase.iterations()
    _warn_if_far(problem, gap)


def run_block_phase(
    problem: Problem, start: Array, state: State | None, resources: Resources
) -> Iterator[Iteration]:
    """Run the block phase from the start of a fit, or go on with it."""
    phase = _block_phase(problem, resources)
    if state is None:
        yield phase.start(start, 0)
    elif "progress" in state.arrays:
        phase.restore(state.arrays)
    else:  # an older checkpoint's
        yield phase.start(state.arrays["weights"], int(state.arrays["counts"][0]))
    _warn_if_far(problem, (yield from phase.iterations()))


def _block_phase(problem: Problem, resources: Resources) -> BlockPhase:
    preconditioner = BlockPreconditioner(problem, value_scales(problem), resources.n_threads)
    return BlockPhase(preconditioner, problem.settings, resources)


def _warn_if_far(problem: Problem, gap: Gap) -> None:
    if gap.is_within(problem.settings.delta, _WARNING_SLACK):
        return
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and seldom needed

    peaks, ties = value_scales(problem).peak, problem.weight_set.ties
    columns = per_weight(problem, int64_range(len(peaks)), -1)
    tied_columns = columns[[gap.worst]] if ties is None else columns[ties == gap.worst]
    column = int(tied_columns[peaks[tied_columns].argmax()])
    worst = "the transitions" if column < 0 else f"the attribute {problem.columns.name(column)!r}"
    advice = "Raise c2, or lower epsilon and delta"
    if column >= 0 and not 0.01 < peaks[column] < 100:
        worst += f", whose values reach {peaks[column]:.3g} in size"
        advice = "Centre and scale its values, and leave it out of tokens where it is missing"
    warnings.warn(
        f"training stopped far from the optimum, so the model may be poor. Furthest off is the "
        f"weight of {worst}. {advice}",
        ConvergenceWarning,
        stacklevel=2,
    )
