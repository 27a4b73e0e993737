"""Dual coordinate ascent: rounds of visits, and the merges that steer its proximal term.

It is the same wherever the dual variables are. The same thread count gives the same bits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.conditioning import first_strength
from fastcrf.train.solvers.contract import penalty
from fastcrf.train.solvers.dual_variables import Totals, Variables
from fastcrf.train.solvers.dual_weights import Merged

ROUNDS_PER_PASS = 3  # the copies of the weights merge after each round. More saves no passes

# The proximal term's strength is steered so that the mean rate of a step is near a target. The
# target falls while the centres, not the dual variables, are what holds the fit back.
_HIGHEST_TARGET, _LOWEST_TARGET, _TARGET_FACTOR = 0.5, 0.1, 0.8
_LEAST_STRENGTH = 1e-6  # of the first. With c2 = 0 it alone keeps the steps finite
_RELAXATION = 2.0  # in one pass, a centre goes this many times the way to its weight
_DRIFT_PASSES = 30  # what is left to gain is taken for at most so many passes of the centres' drift

# Setting all the marginals at once is like a step along the whole gradient, which would throw
# frequent attributes far off. So the proximal term then starts this many times stronger than it
# ever was, and is divided by the second number each round.
_RESTART_FACTOR, _EASING = 16.0, 2.5


class Steering(NamedTuple):
    strength: float
    highest_strength: float  # so far
    target_rate: float = _HIGHEST_TARGET


class Estimate(NamedTuple):
    """From each sequence's last visit, so it lags behind the weights."""

    loss: float
    gap: float  # the duality gap, which bounds what is left to gain. Infinite when c2 is 0
    remaining: float  # a guess at what is left: the gap, or less if the centres hardly move
    drift_left: float  # the part of that which only the centres' drift can gain
    weight_norm: float
    active_weights: int


class DualAscent:
    """Starts from weights of 0, or restarts from others without their dual variables."""

    def __init__(
        self, problem: Problem, variables: Variables, start: Array, steering: Steering | None = None
    ) -> None:
        self._settings, self._variables = problem.settings, variables
        self.weights = start.copy()  # at the last merge. The next one overwrites them
        first = first_strength(problem)
        self.steering = steering or Steering(first, first)
        self._least_strength = _LEAST_STRENGTH * first
        self._restart_factor = 1.0
        self._unmerged = 0.0  # the fraction of a pass that was visited since the last merge
        self._totals = Totals(math.inf, math.inf, 0.0, 0.0)  # its rates are since the last merge
        self._merged, self._merged_gap = Merged(0.0, 0.0, 0.0, 0.0, 0.0), math.inf
        is_restart = bool(start.any())
        variables.weights.centre_at(start, self._restart_strength() if is_restart else first)
        if is_restart:
            self._reset()

    def realign(self) -> None:
        """After a merge, set every sequence's marginals to those under the present weights.

        Processes that always visit the same sequences come to agree only slowly on frequent
        attributes: each pulls them toward its own data, and the mean undoes that. This gives each
        its data's gradient at once, as in DANE (Shamir, Srebro and Zhang, 2014).
        """
        self._variables.weights.merge(self._restart_strength(), 1.0)
        self._reset()

    def one_pass(self, n_stops: int) -> Iterator[None]:
        """Make about one visit per sequence, and stop so many times on the way.

        `n_stops` is 1, or a multiple of the number of rounds.
        """
        n_slices = max(n_stops, ROUNDS_PER_PASS)
        for k in range(1, n_slices + 1):
            before, latest = self._totals, self._variables.visit(k - 1, n_slices)
            self._totals = latest._replace(
                rate_sum=before.rate_sum + latest.rate_sum,
                importance=before.importance + latest.importance,
            )
            self._unmerged += 1 / n_slices
            if k * ROUNDS_PER_PASS % n_slices == 0:
                self._merge()
            if k * n_stops % n_slices == 0:
                yield

    def estimate(self) -> Estimate:
        """Return the figures of the last merge, with the loss of all visits so far."""
        merged, c1, c2 = self._merged, self._settings.c1, self._settings.c2
        # A gradient g that the proximal term holds back is worth at most |g|^2 / (4 c2).
        held_back = merged.gradient_square / (4 * c2) if c2 else math.inf
        drift_left = min(held_back, _DRIFT_PASSES * self._restart_factor * merged.drift)
        return Estimate(
            self._totals.loss + c1 * merged.absolute + c2 * merged.square,
            self._merged_gap + held_back,
            self._merged_gap + drift_left,
            drift_left,
            math.sqrt(merged.square),
            int(merged.n_active),
        )

    def exact_loss(self) -> float:
        """Return the penalised loss of the weights, or NaN if some sequence needs log space.

        The estimate's gap is then that of these very weights too.
        """
        if self._unmerged:
            self._merge()
        loss, self._merged_gap, *_ = self._variables.exact_loss()
        return loss + penalty(self.weights, self._settings)

    def _restart_strength(self) -> float:
        return _RESTART_FACTOR * self.steering.highest_strength

    def _reset(self) -> None:
        """The centres must be at the weights, and the proximal term at the restart's strength."""
        copies = self._variables.weights
        self._restart_factor = copies.strength / self.steering.strength
        self._totals = self._variables.reset(self.weights)._replace(rate_sum=0.0, importance=0.0)
        self._merged = copies.merge(copies.strength, 0.0)

    def _merge(self) -> None:
        """Average the copies of the weights, and adapt the proximal term."""
        of_pass, totals, (strength, highest, target) = self._unmerged, self._totals, self.steering
        if totals.importance and self._restart_factor == 1:
            excess = min(max(totals.rate_sum / totals.importance / target, 0.5), 2)
            strength = max(strength / excess**of_pass, self._least_strength)
        self._restart_factor = max(self._restart_factor / _EASING, 1.0)

        copies, relaxation = self._variables.weights, min(_RELAXATION * of_pass, 1.0)
        self._merged = copies.merge(strength * self._restart_factor, relaxation)
        copies.read_weights(self.weights)

        target *= _TARGET_FACTOR ** (of_pass if totals.gap < self._merged.drift else -of_pass)
        target = min(max(target, _LOWEST_TARGET), _HIGHEST_TARGET)
        self.steering = Steering(strength, max(strength, highest), target)
        self._unmerged, self._merged_gap = 0.0, totals.gap
        self._totals = totals._replace(rate_sum=0.0, importance=0.0)
