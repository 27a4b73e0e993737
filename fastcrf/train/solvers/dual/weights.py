"""The copies of the weights that dual ascent updates, and the size of each one's proximal term.

`kernels.learn.dual_tables` has the formulas.
"""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, round_up
from fastcrf.kernels.learn.dual_tables import BLOCK, ProximalTerm, Tables, fill_copy, merge
from fastcrf.kernels.learn.scatter_gather import gather
from fastcrf.train.problem.counts import RunSums
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings

# Measured on text, characters, zones and sensors. Higher powers speed the first passes up, but
# leave the centres of frequent attributes too slow to reach the optimum.
_COUNT_POWER, _RUN_POWER = 1 / 3, 0.75
_LEAST_MEAN_SQUARE = 1e-4


def _mean_squares(problem: Problem) -> Array:
    entries, squares = problem.weight_set.totals
    return np.where(
        entries > 0, np.maximum(squares / np.maximum(entries, 1), _LEAST_MEAN_SQUARE), 1
    )


def condition_estimates(problem: Problem, runs: RunSums) -> Array:
    """Return mean(value^2) * count^(1/3) * run length^(3/4) for each weight.

    It says how much the weight shortens the steps, and is 1 for a yes-or-no attribute that was
    seen once. A step changes a weight by the sum of the changes of its tokens' marginals. Tokens in
    a run of one label change together, so an attribute that is on all of a run of 30 moves 30 times
    as far, and that moves the scores of every other sequence. Such weights would force short steps
    on the rare ones too. So each weight gets a proximal term in proportion to this estimate.
    """
    chosen = problem.weight_set
    entries, squares = chosen.totals
    run_lengths = np.maximum(runs.squares / np.where(squares > 0, squares, 1), 1)
    by_column = np.maximum(entries, 1) ** _COUNT_POWER * run_lengths**_RUN_POWER
    by_column *= _mean_squares(problem)
    transition_counts = np.maximum(chosen.chain_counts / problem.mean_weight, 1)
    of_chain = transition_counts**_COUNT_POWER * (chosen.n_tokens / runs.n_runs) ** _RUN_POWER
    of_states = np.repeat(by_column.astype(np.float32), chosen.states.nonzeros_per_column())
    return np.append(of_states, of_chain.astype(np.float32))


def first_strength(problem: Problem) -> float:
    """Guess the factor on those estimates that the proximal term needs. The rounds correct it."""
    chosen = problem.weight_set
    return 0.025 * problem.mean_weight * max(chosen.totals.entries.sum() / chosen.n_tokens, 1.0)


class WeightSums(NamedTuple):
    """Sums over the weights w, after a merge."""

    absolute: float  # sum(|w|)
    square: float  # sum(w^2)
    n_active: float  # the number of non-zero weights
    drift: float  # sum((w - centre)^2 / scale): about what moving the centres to w would gain
    gradient_square: float  # of the proximal term


class DualWeights:
    """A table for each thread, in which weight k has the cell cells_of[k]. Call `load` first.

    Vectors that go in and out have one number per weight. `unshrunk` is u, the weights before
    soft-thresholding. Weight k's proximal coefficient is rho = strength * conditions[k].
    """

    def __init__(
        self, cells_of: Array, n_cells: int, conditions: Array, n_copies: int, settings: Settings
    ) -> None:
        self.cells_of, self.strength, self._c2 = cells_of, 0.0, float(settings.c2)
        size = round_up(n_cells, BLOCK)
        unshrunk, weights = aligned_zeros((2, n_copies, size), np.float32)
        self._centre, self._conditions, scales = aligned_zeros((3, size), np.float32)
        unshrunk[:], scales[:], self._conditions[:] = np.nan, 1, 1
        self._conditions[cells_of] = conditions
        self.tables = Tables(unshrunk, weights, scales, float(settings.c1))

    def load(self, unshrunk: Array, strength: float) -> None:
        """Set u in every copy, and the strength of the proximal term."""
        self.strength = strength
        fill_copy(len(self.tables.weights), self.tables, self._proximal(0), self.cells_of, unshrunk)

    def centre_at(self, centre: Array, strength: float) -> None:
        """Move the centres, and set u as if the expected counts equalled the observed (v = 0)."""
        self._centre[self.cells_of] = centre
        rho = strength * self._conditions[self.cells_of].astype(np.float64)
        self.load(centre * (rho / (2 * self._c2 + rho)), strength)

    def merge(self, strength: float, relaxation: float) -> WeightSums:
        """Average the copies, move the centres part of the way, and go over to a new strength."""
        self.strength, n_copies = strength, len(self.tables.weights)
        sums = np.zeros((n_copies, 8))  # a cache line for each
        merge(n_copies, self.tables, self._proximal(relaxation), sums)
        return WeightSums(*sums.sum(axis=0)[: len(WeightSums._fields)].tolist())

    def read_weights(self, out: Array) -> None:
        gather(1, self.tables.weights[:1], self.cells_of, out)

    def unshrunk_sum(self) -> Array:
        """Return the sum of the copies' u."""
        out = np.empty(len(self.cells_of), np.float32)
        gather(len(self.tables.unshrunk), self.tables.unshrunk, self.cells_of, out)
        return out

    def _proximal(self, relaxation: float) -> ProximalTerm:
        return ProximalTerm(
            self._centre, self._conditions, float(self.strength), float(relaxation), self._c2
        )
