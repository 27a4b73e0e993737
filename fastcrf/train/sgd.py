"""Stochastic gradient descent with an L2 penalty and a calibrated step, after Bottou."""

import math
from collections.abc import Iterator

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.sgd import Learner, Schedule, descend
from fastcrf.kernels.threads import balanced_cuts
from fastcrf.kernels.workspace import make_workspace
from fastcrf.train.iteration import Iteration, has_stalled, measured
from fastcrf.train.objective import make_sums, zero_transitions
from fastcrf.train.problem import Problem


class _Descent:
    """The weights in the kernels' layout, and passes over them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        layout, starts = problem.layout, problem.data.starts
        transitions = zero_transitions(problem)
        self._learner = learner = Learner(
            layout.new_table(),
            layout.new_table(),
            transitions,
            np.zeros_like(transitions.potentials),
        )
        learner.state_exists.cells[layout.cells_of] = 1
        learner.transition_exists[problem.weight_set.transitions] = 1
        self._work = make_workspace(starts, balanced_cuts(starts, 1), layout.n_labels, layout.dtype)
        self._sums = make_sums(1, 0, transitions)
        self._shrinkage = 2 * problem.settings.c2 / (len(starts) - 1)

    def set_weights(self, vector: Array) -> None:
        chosen, learner = self._problem.weight_set, self._learner
        for buffer in (learner.table.cells, *self._sums):  # a diverged trial leaves NaN behind
            buffer.fill(0)
        learner.table.cells[self._problem.layout.cells_of] = vector[: chosen.n_states]
        labels = slice(chosen.n_labels)
        learner.transitions.scores[0, labels, labels] = chosen.transition_matrix(vector)

    def weights(self) -> Array:
        states = self._learner.table.cells[self._problem.layout.cells_of]
        moves = self._learner.transitions.scores[0][self._problem.weight_set.transitions]
        return np.concatenate((states, moves))

    def run(self, order: Array, eta: float, updates_done: int) -> Iteration:
        """Make a pass. The loss is the sum of those met on the way, plus the pass's penalty."""
        data, lanes = self._problem.data, self._problem.layout.lanes
        schedule = Schedule(eta, self._shrinkage, updates_done)
        loss = descend(data, order, schedule, self._learner, self._work, self._sums, lanes)
        result = measured(self.weights(), loss, updates_done // len(order) + 1)
        penalty = self._shrinkage / 2 * len(order) * result.weight_norm * result.weight_norm
        return result._replace(loss=loss + penalty)


def _calibrate(descent: _Descent, problem: Problem, start: Array, sample: Array) -> float:
    """Return the first rate that gives the lowest loss in one pass over a sample."""
    settings = problem.settings

    def loss_at(eta: float) -> float:
        descent.set_weights(start)
        loss = descent.run(sample, eta, 0).loss
        return loss if math.isfinite(loss) else math.inf

    untrained = loss_at(0.0)
    # A step moves a score by eta * value^2: start lower for large values and sample weights.
    entries, squares = problem.weight_set.totals
    excess = max(1, squares.sum() / max(entries.sum(), 1)) * problem.data.sequence_weights.mean()
    first = float(settings.calibration_eta / max(excess, 1))
    losses = {first: loss_at(first)}
    for factor in (settings.calibration_rate, 1 / settings.calibration_rate):
        eta, useful = first, 0
        while len(losses) < settings.calibration_max_trials:
            previous, eta = losses[eta], eta * factor
            losses[eta] = loss_at(eta)
            useful += losses[eta] < untrained
            past_the_best = losses[eta] > previous and (factor > 1 or previous < untrained)
            if past_the_best or useful >= settings.calibration_candidates:
                break
    return min(losses, key=lambda eta: (losses[eta], eta))


def descend_stochastically(
    problem: Problem, start: Array, random: np.random.Generator
) -> Iterator[Iteration]:
    """Yield the weights after each pass over the shuffled sequences."""
    settings, n_sequences = problem.settings, len(problem.data.sequence_weights)
    descent = _Descent(problem)
    sample = random.permutation(n_sequences)[: settings.calibration_samples]
    eta = _calibrate(descent, problem, start, sample)
    descent.set_weights(start)
    losses: list[float] = []
    while not has_stalled(losses, settings):
        result = descent.run(random.permutation(n_sequences), eta, len(losses) * n_sequences)
        losses.append(result.loss)
        yield result
