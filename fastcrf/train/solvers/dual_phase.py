"""The phase of dual coordinate ascent: its pace, its checks, and when it hands over."""

import contextlib
import functools
import math
from collections.abc import Generator

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.counts import run_sums
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers import dual_choice
from fastcrf.train.solvers.conditioning import condition_estimates
from fastcrf.train.solvers.contract import Iteration, Resources, State, penalised_loss
from fastcrf.train.solvers.diagonal_phase import CERTAIN_GAP, NEGLIGIBLE_GAP, Ending
from fastcrf.train.solvers.dual import ROUNDS_PER_PASS, DualAscent, Estimate, Steering
from fastcrf.train.solvers.dual_packing import packed_sequences
from fastcrf.train.solvers.dual_variables import DualVariables, Variables
from fastcrf.train.solvers.remote import DataMoved

PHASE = "dual"
# The dual variables are too many for a checkpoint. "dual" holds the number of iterations done, of
# threads, and of iterations in a late pass. A small fit is resumed by repeating those iterations,
# which gives the same bits. Any other also keeps its "steering", and restarts from its "weights".
STATE_ARRAYS = ("dual",)
_MOST_REPEATED_TOKENS = 300_000

# An iteration is a third of a pass, which takes about as long as one of L-BFGS. Under
# `max_iterations`, what counts is how far those iterations get. So an iteration is a whole pass
# while much is left, and a twelfth of one once little is left and a pass gains little.
_USUAL_PACE, _HARD_PACE, _LATE_PACE = ROUNDS_PER_PASS, 1, 12
_HARD_GAP, _SAFE_GAP, _LATE_DRIFT, _LATE_GAIN = 0.5, 0.1, 0.015, 0.01  # shares of the loss
_FIRST_CHECK = 3  # passes after which the exact loss is measured, and again after each doubling
_PATIENCE = 9  # passes in which the estimate of what is left must halve, or a third of all so far
_SHORT_RUN, _MOST_SHORT_RUNS = 20, 6  # iterations between two restarts, and such runs in a row


def _is_close(estimate: Estimate, settings: Settings) -> bool:
    if estimate.remaining <= max(settings.delta / 2, NEGLIGIBLE_GAP) * estimate.loss:
        return True
    # A gradient g would bound the gap by |g|^2 / (4 c2).
    gradient_norm = math.sqrt(4 * settings.c2 * estimate.gap) if settings.c2 else math.inf
    return settings.is_flat(gradient_norm, estimate.weight_norm)


def _has_slowed(passes: list[Estimate], n_copies: int) -> bool:
    """Say if what is left has stopped halving. In the first two passes it may dip and rise."""
    for_copies = int(3 * math.sqrt(n_copies))  # the passes that are needed grow as that root
    patience = max(_PATIENCE, for_copies, len(passes) // 3)
    remaining = [one.remaining for one in passes]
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


class _Phase:
    def __init__(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> None:
        self._problem, self._resources, self._settings = problem, resources, problem.settings
        n_chunks = dual_choice.chunk_count(problem, resources.n_threads)
        late_pace = _LATE_PACE if problem.settings.max_iterations else _USUAL_PACE
        saved = (
            {"dual": np.array([0, n_chunks, late_pace], np.int64)}
            if state is None
            else state.arrays
        )
        self._n_reported, self._n_chunks, self._late_pace = map(int, saved["dual"])
        self._can_repeat = (
            problem.weight_set.n_tokens <= _MOST_REPEATED_TOKENS
            and resources.cluster is None
            and "steering" not in saved
        )
        self._number, self._steering = self._n_reported, None
        self._weights = saved.get("weights", start)  # the latest
        if self._can_repeat:
            self._number, self._weights, start = 0, problem.zeros(), problem.zeros()
        else:
            self._n_chunks = n_chunks
        # The best weights by the checks of the exact loss. At 0, all paths are alike.
        n_paths = problem.weight_set.n_tokens * math.log(problem.shape.topology.n_states)
        self._best = Ending(start, problem.mean_weight * n_paths, 0)
        if "steering" in saved:
            *steering, best_loss = saved["steering"].tolist()
            self._steering, self._best = Steering(*steering), Ending(start, best_loss, 0)

    def run(self) -> Generator[Iteration, None, Ending | None]:
        problem, cluster = self._problem, self._resources.cluster
        n_columns = problem.shape.n_columns
        runs = (
            run_sums(problem.parts, n_columns) if cluster is None else cluster.run_sums(n_columns)
        )
        conditions = condition_estimates(problem, runs)
        del runs
        n_short_runs = 0  # in a row
        while n_short_runs < _MOST_SHORT_RUNS:
            first_number = self._number
            with contextlib.suppress(DataMoved):
                variables = self._new_variables(conditions)
                ascent = DualAscent(problem, variables, self._weights, self._steering)
                if (yield from self._passes(ascent, variables)):
                    return None
                break
            n_short_runs = n_short_runs + 1 if self._number - first_number < _SHORT_RUN else 0
        else:  # workers come and go too often. L-BFGS loses only an evaluation to that
            self._keep_if_best(penalised_loss(self._weights, self._settings, self._resources))
        if cluster is not None:
            cluster.drop_dual_variables()
        return self._best._replace(evaluations=self._number)

    def _new_variables(self, conditions: Array) -> Variables:
        problem, cluster = self._problem, self._resources.cluster
        if cluster is not None:
            chunk_count = functools.partial(dual_choice.chunk_count, problem)
            return cluster.dual_variables(problem.plan, conditions, chunk_count)
        allocators = problem.allocate, dual_choice.variables_allocator(problem)
        sequences = packed_sequences(problem.plan, problem.parts, *allocators)
        return DualVariables(problem.plan, sequences, conditions, self._n_chunks, self._n_chunks)

    def _passes(self, ascent: DualAscent, variables: Variables) -> Generator[Iteration, None, bool]:
        """Yield each iteration for as long as they make progress. Say if the fit is finished."""
        settings, next_check, passes = self._settings, _FIRST_CHECK, list[Estimate]()
        while True:
            pace = _USUAL_PACE if self._late_pace == _USUAL_PACE else _pace_under_a_limit(passes)
            for n_in_pass, _ in enumerate(ascent.one_pass(pace), 1):
                estimate = ascent.estimate()
                if not math.isfinite(estimate.loss + estimate.remaining):
                    return False
                self._weights, self._steering = ascent.weights, ascent.steering
                is_close = _is_close(estimate, settings)
                is_over, is_check = is_close, False
                if n_in_pass == pace:
                    passes.append(estimate)
                    is_over = is_close or _has_slowed(passes, variables.n_copies)
                    is_check = len(passes) == next_check and not _is_safe(passes)

                is_exact = is_over or is_check or self._number + 1 == settings.max_iterations
                loss = self._exact_loss(ascent) if is_exact else estimate.loss
                if is_exact and not self._keep_if_best(loss):
                    is_over |= is_check
                self._number += 1
                if self._number > self._n_reported:
                    yield self._iteration(loss, ascent.estimate(), is_exact)
                if is_over:
                    is_certain = (
                        settings.stops_on_bound and ascent.estimate().gap <= CERTAIN_GAP * loss
                    )
                    return is_close and (is_certain or settings.is_trial)
            if len(passes) == next_check:
                next_check *= 2
                if variables.is_split and len(passes) > _FIRST_CHECK:
                    ascent.realign()

    def _exact_loss(self, ascent: DualAscent) -> float:
        if math.isnan(loss := ascent.exact_loss()):
            return penalised_loss(ascent.weights, self._settings, self._resources)
        return loss

    def _keep_if_best(self, loss: float) -> bool:
        if is_best := loss < self._best.loss:
            self._best = Ending(self._weights.copy(), loss, 0)
        return is_best

    def _iteration(self, loss: float, estimate: Estimate, is_exact: bool) -> Iteration:
        counts = np.array([self._number, self._n_chunks, self._late_pace], np.int64)
        arrays = {"dual": counts, "weights": self._weights}
        if self._steering is not None and not self._can_repeat:
            arrays["steering"] = np.array([*self._steering, self._best.loss])
        sizes = estimate.weight_norm, estimate.active_weights
        return Iteration(self._weights, loss, self._number, *sizes, State(PHASE, arrays), is_exact)


def ascend(
    problem: Problem, start: Array, state: State | None, resources: Resources
) -> Generator[Iteration, None, Ending | None]:
    """Yield each iteration. Return where L-BFGS is to go on from, or None at the optimum."""
    return _Phase(problem, start, state, resources).run()
