"""The phase of dual coordinate ascent: where it pays, and how long it goes on.

Every choice here follows from the data, the settings and the thread count, never from the clock.
"""

import math
from collections.abc import Generator

import numpy as np

from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, Resources, State, penalised_loss
from fastcrf.train.solvers.diagonal_phase import CERTAIN_GAP, NEGLIGIBLE_GAP, Ending
from fastcrf.train.solvers.dual import ROUNDS_PER_PASS, DualAscent, Estimate

PHASE = "dual"
# The dual variables are too many for a checkpoint. It holds the number of iterations done, of
# threads, and of iterations in a late pass, and a resumed fit repeats those iterations.
STATE_ARRAYS = ("dual",)

_LEAST_TOKENS = 3000  # less is fitted in a few hundredths of a second anyway
_LEAST_SEQUENCES = 40  # of equal length. With fewer, a step on one is hardly stochastic
_LEAST_WEIGHTS = 256  # without L1, L-BFGS settles fewer in some 30 iterations
_LEAST_ITERATIONS = 20  # that `max_iterations` must allow, to repay setting up
_DEAREST_PASS = 10  # in evaluations of the loss and gradient
_MOST_CHUNKS = 4  # each one more shortens the steps
_SCORES_PER_THREAD = 160_000  # tokens x padded labels
_FREE_BYTES, _BYTES_PER_ENTRY, _MOST_BYTES = 32 << 20, 48, 4 << 30  # for the dual variables

# An iteration is a third of a pass, which takes about as long as one of L-BFGS. Under
# `max_iterations`, what counts is how far those iterations get. So an iteration is a whole pass
# while much is left, and a ninth of one once little is left and a pass gains little.
_USUAL_PACE, _HARD_PACE, _LATE_PACE = ROUNDS_PER_PASS, 1, 9
_HARD_GAP, _SAFE_GAP, _LATE_DRIFT, _LATE_GAIN = 0.5, 0.1, 0.02, 0.01  # shares of the loss
_FIRST_CHECK = 3  # passes after which the exact loss is measured, and again after each doubling
_PATIENCE = 9  # passes in which the estimate of what is left must halve, or a third of all so far


def _is_plain(problem: Problem) -> bool:
    """Say if the model is what the kernel takes: a dense first-order chain in float32."""
    shape, topology = problem.shape, problem.shape.topology
    return (
        topology.slots is None
        and topology.height > 0
        and not (topology.per_step or shape.is_partial)
        and topology.dtype == np.float32
        and problem.weight_set.ties is None
    )


def _useful_threads(problem: Problem, n_threads: int) -> int:
    n_scores = problem.weight_set.n_tokens * problem.shape.topology.width
    return max(1, min(n_threads, n_scores // _SCORES_PER_THREAD))


def chunk_count(problem: Problem, n_threads: int) -> int:
    return min(_useful_threads(problem, n_threads), _MOST_CHUNKS)


def pays(problem: Problem, n_threads: int) -> bool:
    """Say if a fit from zero weights is better off starting with dual ascent."""
    settings, topology, chosen = problem.settings, problem.shape.topology, problem.weight_set
    # With early stopping any iteration may be the one kept, and needs its exact loss. Without any
    # penalty there may be no optimum to converge to.
    if settings.early_stopping or settings.c1 == settings.c2 == 0:
        return False
    if not (_is_plain(problem) and problem.allocate is in_memory and len(problem.parts) == 1):
        return False
    lengths, n_tokens = np.diff(problem.parts[0].tokens.sequence_starts), chosen.n_tokens
    # An evaluation shares the transitions among sequences and fills its SIMD vectors, and a pass
    # does not. An evaluation also gains more from threads.
    cost = 2.4 + 16 / topology.width + (6 + topology.width / 3) * len(lengths) / n_tokens
    cost *= _useful_threads(problem, n_threads) ** 0.7 / chunk_count(problem, n_threads) ** 0.5
    state_bytes = 4 * n_tokens * topology.width + 2 * len(lengths) * topology.n_cells
    allowed_bytes = min(_FREE_BYTES + _BYTES_PER_ENTRY * chosen.totals.entries.sum(), _MOST_BYTES)
    return bool(
        n_tokens >= _LEAST_TOKENS
        and n_tokens**2 >= _LEAST_SEQUENCES * np.square(lengths, dtype=float).sum()
        and (chosen.size >= _LEAST_WEIGHTS or settings.c1 > 0)
        and state_bytes <= allowed_bytes
        and cost <= _DEAREST_PASS
        and not 0 < settings.max_iterations < _LEAST_ITERATIONS
    )


def _is_close(estimate: Estimate, settings: Settings) -> bool:
    if estimate.remaining <= max(settings.delta / 3, NEGLIGIBLE_GAP) * estimate.loss:
        return True
    # A gradient g would bound the gap by |g|^2 / (4 c2).
    gradient_norm = math.sqrt(4 * settings.c2 * estimate.gap) if settings.c2 else math.inf
    return settings.is_flat(gradient_norm, estimate.weight_norm)


def _has_slowed(passes: list[Estimate]) -> bool:
    """Say if what is left has stopped halving. In the first two passes it may dip and rise."""
    remaining, patience = [one.remaining for one in passes], max(_PATIENCE, len(passes) // 3)
    earlier, recent = remaining[2:-patience], remaining[-patience:]
    return bool(earlier) and 2 * min(recent) > min(earlier)


def _last_gain(passes: list[Estimate]) -> float:
    return passes[-2].loss - passes[-1].loss if len(passes) > 1 else math.inf


def _is_safe(passes: list[Estimate]) -> bool:
    """Say if the estimates are good enough to need no check by the exact loss."""
    return _last_gain(passes) > 0 and passes[-1].remaining < _SAFE_GAP * passes[-1].loss


def _pace_under_a_limit(passes: list[Estimate]) -> int:
    """Return how many iterations the next pass counts for."""
    if len(passes) < _FIRST_CHECK:
        return _USUAL_PACE
    if (last := passes[-1]).remaining > _HARD_GAP * last.loss:
        return _HARD_PACE
    is_late = (
        _last_gain(passes) < _LATE_GAIN * last.loss
        and last.remaining < _SAFE_GAP * last.loss
        and last.drift_left < _LATE_DRIFT * last.loss
    )
    return _LATE_PACE if is_late else _USUAL_PACE


def ascend(
    problem: Problem, state: State | None, resources: Resources
) -> Generator[Iteration, None, Ending | None]:
    """Yield each iteration. Return where L-BFGS is to go on from, or None at the optimum."""
    settings = problem.settings
    if state is None:
        n_done, n_chunks = 0, chunk_count(problem, resources.n_threads)
        late_pace = _LATE_PACE if settings.max_iterations else _USUAL_PACE
    else:
        n_done, n_chunks, late_pace = map(int, state.arrays["dual"])
    ascent = DualAscent(problem, n_chunks)
    best = Ending(problem.zeros(), ascent.first_loss, 0)  # by the checks of the exact loss

    def exact_loss() -> float:
        loss = ascent.exact_loss()
        return penalised_loss(ascent.weights, settings, resources) if math.isnan(loss) else loss

    number, next_check, passes = 0, _FIRST_CHECK, list[Estimate]()
    while True:
        pace = _USUAL_PACE if late_pace == _USUAL_PACE else _pace_under_a_limit(passes)
        for n_in_pass, _ in enumerate(ascent.one_pass(pace), 1):
            number, estimate = number + 1, ascent.estimate()
            if not math.isfinite(estimate.loss + estimate.remaining):
                return best._replace(evaluations=number)
            is_close = _is_close(estimate, settings)
            is_over, is_check = is_close, False
            if n_in_pass == pace:
                passes.append(estimate)
                is_over = is_close or _has_slowed(passes)
                if len(passes) == next_check:
                    next_check, is_check = 2 * next_check, not _is_safe(passes)

            is_exact = is_over or is_check or number == settings.max_iterations
            loss = exact_loss() if is_exact else estimate.loss
            if is_over or is_check:
                if loss < best.loss:
                    best = Ending(ascent.weights.copy(), loss, number)
                else:
                    is_over = True
            if number > n_done:
                merged = ascent.estimate() if is_exact else estimate
                sizes = merged.weight_norm, merged.active_weights
                state = State(PHASE, {"dual": [number, n_chunks, late_pace]})
                yield Iteration(ascent.weights, loss, number, *sizes, state, is_exact)
            if is_over:
                is_certain = settings.stops_on_bound and estimate.gap <= CERTAIN_GAP * loss
                is_finished = is_close and (is_certain or settings.is_trial)
                return None if is_finished else best._replace(evaluations=number)
