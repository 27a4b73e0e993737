"""The usual phase of L-BFGS: a diagonal preconditioner, and CRFsuite's rules for stopping."""

import functools
import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, State, has_stalled
from fastcrf.train.solvers.lbfgs.line_search import backtracking
from fastcrf.train.solvers.lbfgs.optimiser import LBFGS
from fastcrf.train.solvers.lbfgs.preconditioner import Preconditioner

PHASE = "lbfgs"
STATE_ARRAYS = ("weights", "gradient", "slope", "steps", "changes", "losses", "counts")

# Progress is slow when the loss falls by less than this share in so many steps.
_SLOW_GAIN, _RECENT = 1e-3, 10
# The zeros have settled when progress is slow, or their number has not changed in so many steps.
_STEADY_STEPS = 50
# Shares of the loss. The bound on what is left is 10 to 30 times the truth on text.
_ACCEPTED_BOUND, CERTAIN_GAP, NEGLIGIBLE_GAP = 1e-3, 1e-4, 1e-6


class Ending(NamedTuple):
    """Where a phase stopped."""

    weights: Array
    loss: float
    evaluations: int
    gradient_norm: float = math.inf  # if the phase knows it
    weight_norm: float = 0.0
    is_abrupt: bool = False  # the line search failed while progress was still fast


def is_provably_near(point: Ending | Iteration, settings: Settings) -> bool:
    """Say if the gradient alone shows that too little is left to need any other check."""
    return settings.gap_bound(point.gradient_norm) <= _ACCEPTED_BOUND * max(point.loss, 0)


def _ending(lbfgs: LBFGS) -> Ending:
    return Ending(
        lbfgs.weights, lbfgs.loss, lbfgs.evaluations, lbfgs.gradient_norm, lbfgs.weight_norm
    )


def _has_converged(lbfgs: LBFGS, settings: Settings) -> bool:
    losses = lbfgs.losses
    if settings.is_flat(lbfgs.gradient_norm, lbfgs.weight_norm) or has_stalled(losses, settings):
        return True
    bound = settings.gap_bound(lbfgs.gradient_norm) if settings.stops_on_bound else math.inf
    last_gain = losses[-2] - losses[-1] if len(losses) > 1 else math.inf
    is_certain = bound <= CERTAIN_GAP * lbfgs.loss
    return is_certain and min(bound, last_gain) <= NEGLIGIBLE_GAP * lbfgs.loss


def is_falling_fast(losses: Sequence[float]) -> bool:
    """Judge by the last few steps."""
    return losses[-1] > 0 and losses[-_RECENT - 1 :][0] - losses[-1] >= _SLOW_GAIN * losses[-1]


def _have_zeros_settled(lbfgs: LBFGS) -> bool:
    has_slowed = len(lbfgs.losses) > _RECENT and not is_falling_fast(lbfgs.losses)
    return has_slowed or lbfgs.n_steady_steps >= _STEADY_STEPS


def minimise(
    objective: Objective,
    start: Array,
    preconditioners: Sequence[Preconditioner],
    settings: Settings,
    n_threads: int,
    state: State | None = None,
    evaluations: int = 0,
) -> Generator[Iteration, None, Ending]:
    """Run L-BFGS with `settings.num_memories` pairs, counting on from so many evaluations.

    A second preconditioner, if there is one, takes over once the zeros have settled. A state
    without "steps" goes on from `start`, with its count of evaluations.
    """
    lbfgs = LBFGS(objective, preconditioners[0], settings, settings.num_memories, n_threads)
    search = functools.partial(backtracking, max_trials=settings.max_linesearch)
    if state is not None and state.arrays.get("settled", [0])[0]:
        lbfgs.settle(preconditioners[-1])
    if state is not None and "steps" in state.arrays:
        lbfgs.restore(state.arrays)
        state.arrays.clear()  # they are as large as all that L-BFGS holds
    else:
        lbfgs.evaluations = evaluations if state is None else state.arrays["counts"][0]
        lbfgs.start(start)
        yield lbfgs.iteration(PHASE)._replace(is_start=True)
    while not _has_converged(lbfgs, settings):
        if lbfgs.step(search) is not None:
            if settings.c1 > 0 and not lbfgs.is_settled and _have_zeros_settled(lbfgs):
                lbfgs.settle(preconditioners[-1])
            yield lbfgs.iteration(PHASE)
        elif lbfgs.has_pairs:  # the stored curvature may have misled the step
            lbfgs.forget()
        else:
            return _ending(lbfgs)._replace(is_abrupt=is_falling_fast(lbfgs.losses))
    return _ending(lbfgs)
