"""Starts `lbfgs` with dual coordinate ascent, where and while that pays.

Every choice here follows from the data, the settings and the thread count, never from the clock.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.conditioning import estimate_condition
from fastcrf.train.solvers.dual import DualAscent, Estimate
from fastcrf.train.solvers.iteration import Iteration, State

_LEAST_TOKENS = 10_000  # less is fitted in a few hundredths of a second anyway
_LEAST_SEQUENCES = 200
_LEAST_WEIGHTS = 256  # without L1, L-BFGS settles fewer in some 30 iterations
_LONGEST = 300  # the length of the mean token's sequence. Its tokens all share one rate
_LEAST_SCALE = 0.015  # below it, the anchor is too slow: c2 is tiny, or values are large
_LEAST_PASSES = 5  # that max_iterations must leave room for, to repay setting up
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 10  # per pass
_MOST_CHUNKS = 4  # each one more shortens the steps
_TOKENS_PER_THREAD = 20_000
_FREE_BYTES, _BYTES_PER_ENTRY, _MOST_BYTES = 32 << 20, 48, 4 << 30  # for the dual variables

_PATIENCE = 3  # the gap must halve in this many passes, over the root of the first ease
_FIRST_PASSES = 2  # not counted: the gap may dip in them, and rise again
_LEAST_GAP = 1e-6  # of the loss: what float32 can still tell

# Given a start and a state, yields as `lbfgs.minimise` does.
Finisher = Callable[[Array, State], Iterator[Iteration]]


class Pace(NamedTuple):
    n_chunks: int
    rounds_per_pass: int  # a round is an iteration: under a limit, about as long as one of L-BFGS


def _is_plain(problem: Problem) -> bool:
    shape, topology = problem.shape, problem.shape.topology
    return (
        topology.slots is None
        and topology.height > 0
        and not (topology.per_step or shape.is_partial)
        and topology.dtype == np.float32
        and problem.weight_set.ties is None
    )


def choose_pace(problem: Problem, n_threads: int) -> Pace | None:
    """Return how to run the ascent, or None if L-BFGS is better off without it."""
    settings, topology, chosen = problem.settings, problem.shape.topology, problem.weight_set
    # With early stopping any iteration may be the one kept, and needs its exact loss.
    if settings.c2 == 0 or settings.early_stopping:
        return None
    if not (_is_plain(problem) and problem.allocate is in_memory and len(problem.parts) == 1):
        return None
    lengths = np.diff(problem.parts[0].tokens.sequence_starts)
    n_tokens = int(lengths.sum())
    # A pass, in evaluations: those share the transitions among sequences, and fill narrow vectors.
    cost = 2.4 + 16 / topology.width + (6 + topology.width / 3) * len(lengths) / n_tokens
    n_threads = max(1, min(n_threads, n_tokens // _TOKENS_PER_THREAD))
    n_chunks = min(n_threads, _MOST_CHUNKS)
    rounds = math.ceil(cost * n_threads**0.7 / n_chunks**0.5)  # each over its gain from threads
    state_bytes = 4 * n_tokens * topology.width + 2 * len(lengths) * topology.n_cells
    buffers = min(_FREE_BYTES + _BYTES_PER_ENTRY * chosen.totals.entries.sum(), _MOST_BYTES)
    pays = (
        n_tokens >= _LEAST_TOKENS
        and np.count_nonzero(lengths) >= _LEAST_SEQUENCES
        and (chosen.size >= _LEAST_WEIGHTS or settings.c1 > 0)
        and np.square(lengths).sum() <= _LONGEST * n_tokens
        and state_bytes <= buffers
        and rounds <= _MOST_ROUNDS
        and not 0 < settings.max_iterations < _LEAST_PASSES * rounds
        and estimate_condition(problem).first_scale(1) >= _LEAST_SCALE
    )
    return Pace(n_chunks, rounds if settings.max_iterations else _LEAST_ROUNDS) if pays else None


def _is_close(estimate: Estimate, settings: Settings) -> bool:
    if estimate.gap <= max(settings.delta / 3, _LEAST_GAP) * estimate.loss:
        return True
    # A gradient g would bound the gap by |g|^2 / (4 c2).
    return settings.is_flat(math.sqrt(4 * settings.c2 * estimate.gap), estimate.weight_norm)


def _ascend(
    problem: Problem, pace: Pace, n_done: int
) -> Generator[Iteration, None, tuple[int, Array] | None]:
    """Yield the rounds after the first `n_done`, the last of them with its exact loss.

    If L-BFGS is to go on, the last round's number and weights are returned instead.
    """
    settings, condition, gaps = problem.settings, estimate_condition(problem), list[float]()
    ascent = DualAscent(problem, condition, pace.n_chunks)
    may_finish = (
        settings.stops_on_bound and condition.factors is None
    )  # shares hide some of the gap
    lag = math.ceil(_PATIENCE * pace.rounds_per_pass / condition.first_scale(pace.n_chunks) ** 0.5)
    for number, estimate in enumerate(ascent.rounds(pace.rounds_per_pass), 1):
        if not math.isfinite(estimate.loss + estimate.gap):
            return number, problem.zeros()
        if number > _FIRST_PASSES * pace.rounds_per_pass:
            gaps.append(estimate.gap)
        is_close = _is_close(estimate, settings)
        has_slowed = len(gaps) > lag and 2 * min(gaps[-lag:]) > min(gaps[:-lag])
        if has_slowed or (is_close and not may_finish):
            return number, ascent.weights()
        if number > n_done:
            is_last = is_close or number == settings.max_iterations
            loss, weights = ascent.exact_loss() if is_last else estimate.loss, ascent.weights()
            if math.isnan(loss):
                return number, weights
            norm, active = estimate.weight_norm, int(np.count_nonzero(weights))
            yield Iteration(weights, loss, number, norm, active, {"dual": [number, *pace]}, "dual")
        if is_close:
            break
    return None


def start_with_dual(
    problem: Problem, pace: Pace, n_done: int, finish: Finisher
) -> Iterator[Iteration]:
    """Yield the start unless some rounds are done, then the other rounds, then those of `finish`.

    The dual variables are too many for a checkpoint. It holds the number of rounds done, and they
    are repeated.
    """
    if not n_done:
        yield Iteration(problem.zeros(), math.inf, 0, 0.0, 0, {}, "dual")
    if rest := (yield from _ascend(problem, pace, n_done)):  # which frees the dual variables
        number, weights = rest
        iterations = continued(finish(weights, {}), {"dual": [number, *pace]})
        start = next(iterations)
        if number > n_done:
            yield start._replace(solver="dual")
        yield from iterations


def continued(iterations: Iterator[Iteration], state: State) -> Iterator[Iteration]:
    """Count the iterations of L-BFGS on from the dual rounds that `state` tells of, if any."""
    before = {"dual": state["dual"]} if "dual" in state else {}
    n_rounds = int(state["dual"][0]) if before else 0
    for result in iterations:
        evaluations = n_rounds + result.evaluations
        yield result._replace(evaluations=evaluations, state=result.state | before, solver="lbfgs")
