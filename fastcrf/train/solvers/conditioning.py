"""Estimates, for each weight, how much it shortens the steps of dual ascent.

A step changes all of a sequence's marginals at once, and an attribute's weight by the sum of those
changes over its tokens. Tokens in a run of one label change together, so an attribute that is on
every token of a run of 30 moves 30 times as far as the step's model of the dual expects of one
token, and that moves the scores of every other sequence. Such weights would force short steps on
all the rare attributes too. So each weight gets a proximal term in proportion to this estimate.
"""

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.counts import RunSums
from fastcrf.train.problem.problem import Problem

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

    It is 1 for a yes-or-no attribute that was seen once.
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
