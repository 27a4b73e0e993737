"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, 2013) with a proximal term.

A pass is three rounds. In each, every thread visits some sequences and updates its own copy of the
weights (`kernels.learn.dual`). Then the copies are averaged, and the proximal term is adapted. It
is the same wherever the dual variables are, and the same thread count gives the same bits.

All its figures are estimates, and on some data they are far off. So it ends with a `Claim`, which
`dual_then_lbfgs` checks.
"""

import contextlib
import functools
import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.counts import run_sums
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, Resources, State, measured, penalty
from fastcrf.train.solvers.dual import choice
from fastcrf.train.solvers.dual.packing import packed_sequences
from fastcrf.train.solvers.dual.variables import ROUNDS_PER_PASS, DualVariables, Totals, Variables
from fastcrf.train.solvers.dual.weights import WeightSums, condition_estimates, first_strength
from fastcrf.train.solvers.lbfgs.diagonal_phase import CERTAIN_GAP, NEGLIGIBLE_GAP
from fastcrf.train.solvers.remote import DataMoved

PHASE = "dual"
# The dual variables are too many for a checkpoint. "dual" holds the number of iterations done and
# of threads. A small fit is resumed by repeating those iterations, which gives the same bits. Any
# other restarts from its "weights", and also keeps its "steering" and a tally of its "restarts".
STATE_ARRAYS = ("dual",)
_MOST_REPEATED_TOKENS = 300_000

# The proximal term's strength is steered so that the mean rate of a step is near a target. The
# target falls while the centres, not the dual variables, are what holds the fit back.
_HIGHEST_TARGET, _LOWEST_TARGET, _TARGET_FACTOR = 0.5, 0.1, 0.8
_LEAST_STRENGTH = 1e-6  # of the first. With c2 = 0 it alone keeps the steps finite
_RELAXATION = 2 / 3  # in one round, a centre goes so much of the way to its weight
_DRIFT_PASSES = 30  # what is left to gain is taken for at most so many passes of the centres' drift

# After a reset, the proximal term is this many times stronger than it ever was, and is divided by
# the second number each round. See `_is_safe_to_reset`.
_RESET_FACTOR, _EASING, _MOST_RESET_GAIN = 16.0, 2.5, 0.03
_FIRST_REALIGNMENT = 6  # passes. It is repeated after each doubling

ITERATIONS_PER_PASS = 8  # what a pass counts for, of `max_iterations`
_NEAR = 0.01  # the share of the loss that may be left when they are spent
# Passes in which what is left must halve, or a third of all so far. With L1 it can stay level for
# long, and L-BFGS would take hundreds of steps from there.
_PATIENCE = 40
_MOST_IDLE_RESTARTS = 3  # that find the exact loss no lower than an earlier one did


class Steering(NamedTuple):
    strength: float
    highest_strength: float  # so far
    target_rate: float = _HIGHEST_TARGET


class Estimate(NamedTuple):
    """From each sequence's last visit, so it lags behind the weights."""

    loss: float
    gap: float  # the duality gap, which bounds what is left to gain. Infinite when c2 is 0
    remaining: float  # a guess at what is left: the gap, or less if the centres hardly move
    weight_norm: float
    active_weights: int


class Claim(NamedTuple):
    """Where dual ascent stopped, and what it believes of that point."""

    weights: Array
    n_passes: int
    is_near: bool = False  # to the optimum: within `_NEAR`, or as near as the settings ask
    has_converged: bool = False  # as near as the settings ask
    is_certain: bool = False  # the duality gap says so too


class DualAscent:
    """The method. It starts from weights of 0, with each sequence's marginals at its labels."""

    def __init__(self, problem: Problem, variables: Variables) -> None:
        self._settings, self._variables = problem.settings, variables
        self.weights = problem.zeros()  # after the last pass. The next one overwrites them
        first = first_strength(problem)
        self.steering, self._least_strength = Steering(first, first), _LEAST_STRENGTH * first
        self._reset_factor = 1.0
        variables.weights.centre_at(self.weights, first)

    def one_pass(self) -> Estimate:
        """Make about one visit per sequence."""
        for round_number in range(ROUNDS_PER_PASS):
            totals = self._variables.visit(round_number)
            sums = self._merge(totals)
        self._variables.weights.read_weights(self.weights)
        c1, c2 = self._settings.c1, self._settings.c2
        # A gradient g that the proximal term holds back is worth at most |g|^2 / (4 c2).
        held_back = sums.gradient_square / (4 * c2) if c2 else math.inf
        return Estimate(
            totals.loss + c1 * sums.absolute + c2 * sums.square,
            totals.gap + held_back,
            totals.gap + min(held_back, _DRIFT_PASSES * self._reset_factor * sums.drift),
            math.sqrt(sums.square),
            int(sums.n_active),
        )

    def _merge(self, totals: Totals) -> WeightSums:
        """Average the copies of the weights, and adapt the proximal term."""
        (strength, highest, target), of_pass = self.steering, 1 / ROUNDS_PER_PASS
        if totals.importance and self._reset_factor == 1:
            excess = min(max(totals.rate_sum / totals.importance / target, 0.5), 2)
            strength = max(strength / excess**of_pass, self._least_strength)
        self._reset_factor = max(self._reset_factor / _EASING, 1.0)

        sums = self._variables.weights.merge(strength * self._reset_factor, _RELAXATION)

        target *= _TARGET_FACTOR ** (of_pass if totals.gap < sums.drift else -of_pass)
        target = min(max(target, _LOWEST_TARGET), _HIGHEST_TARGET)
        self.steering = Steering(strength, max(strength, highest), target)
        return sums

    def restart(self, weights: Array, steering: Steering) -> None:
        """Before the first pass, go on from weights whose dual variables are lost."""
        self.weights[:], self.steering = weights, steering
        self._variables.weights.centre_at(weights, _RESET_FACTOR * steering.highest_strength)
        self._reset()

    def realign(self) -> None:
        """Give each process its data's gradient at once, as in DANE (Shamir et al., 2014).

        Processes that always visit the same sequences come to agree only slowly on frequent
        attributes: each pulls them toward its own data, and the mean undoes that.
        """
        self._variables.weights.merge(_RESET_FACTOR * self.steering.highest_strength, 1.0)
        self._reset()

    def _reset(self) -> None:
        """Set every sequence's marginals to those under the weights, where the centres must be."""
        copies = self._variables.weights
        self._reset_factor = copies.strength / self.steering.strength
        self._variables.reset(self.weights)
        copies.merge(copies.strength, 0.0)


def _is_safe_to_reset(
    point: Iteration, gradient: Array, strengths: Array, settings: Settings
) -> bool:
    """Say if the marginals may all be set to those under some weights.

    That is one proximal step along the whole gradient, which is large for frequent attributes while
    the weights are rough. They are thrown far off, the next visits spoil the rare ones to make up
    for it, and the passes may never recover. So the gain that the gradient predicts for that step
    must be a small share of the loss. Where it is not, starting from 0 takes no more passes.
    """
    weights, scales = point.weights, 1 / (2 * settings.c2 + strengths)
    unshrunk = weights - scales * (gradient + 2 * settings.c2 * weights)
    moves = unshrunk - np.clip(unshrunk, -settings.c1 * scales, settings.c1 * scales) - weights
    return bool(np.sum(moves * moves / scales) <= _MOST_RESET_GAIN * point.loss)


def _has_converged(estimate: Estimate, settings: Settings) -> bool:
    if estimate.remaining <= max(settings.delta / 2, NEGLIGIBLE_GAP) * estimate.loss:
        return True
    # A gradient g would bound the gap by |g|^2 / (4 c2).
    gradient_norm = math.sqrt(4 * settings.c2 * estimate.gap) if settings.c2 else math.inf
    return settings.is_flat(gradient_norm, estimate.weight_norm)


def _has_slowed(remaining: list[float]) -> bool:
    """Say if what is left has stopped halving. In the first two passes it may dip and rise."""
    patience = max(_PATIENCE, len(remaining) // 3)
    earlier, recent = remaining[2:-patience], remaining[-patience:]
    return bool(earlier) and 2 * min(recent) > min(earlier)


class DualPhase:
    """Runs the method, a pass to an iteration, across checkpoints and changes of workers."""

    def __init__(self, problem: Problem, state: State | None, resources: Resources) -> None:
        self._problem, self._resources, self._settings = problem, resources, problem.settings
        self._n_reported, self._n_chunks = 0, choice.chunk_count(problem, resources.n_threads)
        self._number, self._weights = 0, problem.zeros()  # the latest
        self._steering = Steering(first_strength(problem), first_strength(problem))
        saved = {} if state is None else state.arrays
        self._can_repeat = (
            problem.weight_set.n_tokens <= _MOST_REPEATED_TOKENS
            and resources.cluster is None
            and not problem.is_restricted
            and "steering" not in saved
        )
        if saved and self._can_repeat:
            self._n_reported, self._n_chunks = map(int, saved["dual"][:2])
        elif saved:
            self._number, self._weights = int(saved["dual"][0]), saved.get("weights", self._weights)
        if "steering" in saved:
            self._steering = Steering(*map(float, saved["steering"][:3]))

        # The lowest exact loss at a restart, and how many restarts have failed to lower it.
        self._restart_loss, self._n_idle_restarts = saved.get("restarts", (math.inf, 0))
        self._is_restart = bool(saved) and not self._can_repeat

        cluster, n_columns = resources.cluster, problem.shape.n_columns
        if cluster is None:
            runs = run_sums(problem.parts, n_columns, resources.n_threads)
        else:
            runs = cluster.run_sums(n_columns)
        self._conditions = condition_estimates(problem, runs)

    def run(self) -> Generator[Iteration, None, Claim]:
        claim = None
        while claim is None:
            with contextlib.suppress(DataMoved):
                claim = yield from self._passes()
            self._is_restart = True
        if self._resources.cluster is not None:
            self._resources.cluster.drop_dual_variables()
        return claim

    def _passes(self) -> Generator[Iteration, None, Claim]:
        """Yield each pass, until little seems left or more passes would not pay."""
        settings, limit = self._settings, self._settings.max_iterations or math.inf
        # Half of the history stays free for L-BFGS, whose steps cost about as much as these passes.
        most_passes, may_restart = max(limit / 2, self._n_reported), False
        if self._is_restart:  # the loop keeps this point, in case the passes end at a worse one
            self._number += 1
            point, may_restart = self._measured()
            self._n_idle_restarts += not point.loss < (1 - CERTAIN_GAP) * self._restart_loss
            self._restart_loss = min(self._restart_loss, point.loss)
            yield point._replace(state=self._state())
        # Frequent restarts could undo the passes for ever. L-BFGS loses only an evaluation to one.
        if self._number >= most_passes or self._n_idle_restarts >= _MOST_IDLE_RESTARTS:
            return Claim(self._weights, self._number)
        variables = self._new_variables()
        ascent = DualAscent(self._problem, variables)
        if may_restart:
            ascent.restart(self._weights, self._steering)

        remaining, next_realignment, is_near = list[float](), _FIRST_REALIGNMENT, False
        while self._number < most_passes and not _has_slowed(remaining):
            estimate = ascent.one_pass()
            if not math.isfinite(estimate.loss + estimate.remaining):
                return Claim(self._problem.zeros(), self._number)
            self._weights, self._steering = ascent.weights, ascent.steering
            self._number += 1
            remaining.append(estimate.remaining)
            point, may_realign = self._estimated(estimate), False
            if variables.is_split and len(remaining) == next_realignment:
                (point, may_realign), next_realignment = self._measured(), 2 * next_realignment
            if self._number > self._n_reported:
                yield point

            if _has_converged(estimate, settings):
                is_certain = settings.stops_on_bound and estimate.gap <= CERTAIN_GAP * estimate.loss
                return Claim(self._weights, self._number, True, True, is_certain)
            is_near = estimate.remaining <= _NEAR * estimate.loss
            if is_near and self._number >= max(limit / ITERATIONS_PER_PASS, self._n_reported):
                break
            if may_realign:
                ascent.realign()
        return Claim(self._weights, self._number, is_near)

    def _new_variables(self) -> Variables:
        problem, cluster, n_chunks = self._problem, self._resources.cluster, self._n_chunks
        if cluster is not None:
            chunk_count = functools.partial(choice.chunk_count, problem)
            return cluster.dual_variables(problem.plan, self._conditions, chunk_count)
        allocators = problem.allocate, choice.variables_allocator(problem)
        sequences = packed_sequences(
            problem.plan, problem.parts, *allocators, self._resources.n_threads
        )
        return DualVariables(problem.plan, sequences, self._conditions, n_chunks, n_chunks)

    def _measured(self) -> tuple[Iteration, bool]:
        """Return the latest weights with their exact loss, and say if a reset is safe there."""
        weights, gradient = self._weights, np.empty_like(self._weights)
        loss = self._resources.objective_in("float32")(weights, gradient)
        loss += penalty(weights, self._settings)
        point = measured(weights, loss, self._number, self._state())
        strengths = _RESET_FACTOR * self._steering.highest_strength * self._conditions
        return point, _is_safe_to_reset(point, gradient, strengths, self._settings)

    def _estimated(self, estimate: Estimate) -> Iteration:
        figures = estimate.loss, self._number, estimate.weight_norm, estimate.active_weights
        return Iteration(self._weights, *figures, self._state(), is_exact=False)

    def _state(self) -> State:
        arrays: dict[str, Any] = {"dual": [self._number, self._n_chunks], "weights": self._weights}
        if not self._can_repeat:
            arrays["steering"] = self._steering
            arrays["restarts"] = [self._restart_loss, self._n_idle_restarts]
        return State(PHASE, arrays, spent=0)  # the passes count only once they have been checked
