"""How much the features shorten the steps of dual ascent, and the pull that makes up for it."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn.counting import ColumnTotals
from fastcrf.train.problem.problem import Problem

_LARGE = 4  # a column's mean square, over the usual one
_FREQUENT = 300  # entries. With fewer, a column's own curvature could not outweigh the whole pull


class ConditionEstimate(NamedTuple):
    per_token: float  # the sum of share * value^2, times the mean sample weight, over c2
    factors: Array | None  # per column, of the ease; None if all are 1

    def first_scale(self, n_chunks: int) -> float:
        """Guess the ease that `dual_tables` needs. The rounds correct it."""
        return min(1.0, float((4 / (self.per_token * n_chunks)) ** (2 / 3)))


def _factors(totals: ColumnTotals) -> Array | None:
    """Undo the values of columns that stand out, such as a length among yes-or-no features."""
    entries = np.maximum(totals.entries, 1)
    sizes = np.maximum(totals.squares / entries, 1)
    over = np.flatnonzero(sizes > 1)
    over = over[np.argsort(-sizes[over], kind="stable")]
    median = np.searchsorted(np.cumsum(entries[over]), totals.entries.sum() / 2)
    sizes /= sizes[over[median]] if median < len(over) else 1
    factors = np.maximum(_FREQUENT / entries, 1) / sizes
    is_large = (sizes > _LARGE) & (factors < 1)
    return np.where(is_large, factors, 1) if is_large.any() else None


def estimate_condition(problem: Problem) -> ConditionEstimate:
    """Needs c2 > 0."""
    totals, n_tokens = problem.weight_set.totals, problem.weight_set.n_tokens
    factors = _factors(totals) if any(len(part.tokens.values) for part in problem.parts) else None
    square = np.sum(totals.squares if factors is None else totals.squares * factors) / n_tokens
    return ConditionEstimate(max(square, 1) * problem.mean_weight / problem.settings.c2, factors)
