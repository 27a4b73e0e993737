"""How large each attribute's values are, and how sharply the loss curves along each weight."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.dense import INVERSE_ROOTS, PEAK
from fastcrf.kernels.learn.counting import measure_columns
from fastcrf.train.problem.counts import block_measures
from fastcrf.train.problem.problem import Problem

ILL_SCALED_VALUE = 1e3
VARIANCE = 0.1  # of a token's label under a trained model: p * (1 - p), roughly


class ValueScales(NamedTuple):
    """Per column, of the sizes of its non-zero values. All are 1 for a yes-or-no attribute."""

    peak: Array
    rms: Array
    typical: Array  # a mean that outliers do not raise


def value_scales(problem: Problem) -> ValueScales:
    """Return the scales, which are measured once for a problem and its working sets."""
    if "scales" not in problem.measured:
        problem.measured["scales"] = _measure(problem)
    return problem.measured["scales"]


def _measure(problem: Problem) -> ValueScales:
    entries, squares = problem.weight_set.totals
    if not any(part.tokens.has_values for part in problem.parts):
        return ValueScales(*[np.broadcast_to(1.0, len(entries))] * 3)
    peak, inverse_roots = np.zeros((2, len(entries)))
    for part in problem.parts:
        measure_columns(part.tokens.sparse, peak, inverse_roots)
        if (block := part.tokens.dense) is not None:
            measures = block_measures(block)
            np.maximum.at(peak, block.columns, measures[PEAK])
            np.add.at(inverse_roots, block.columns, measures[INVERSE_ROOTS])
    peak[peak == 0] = 1
    rms = np.where(squares > 0, np.sqrt(squares / np.maximum(entries, 1)), 1)
    power_mean = np.divide(entries, inverse_roots, out=np.ones(len(rms)), where=entries > 0) ** 2
    return ValueScales(peak, rms, np.minimum(power_mean, rms))


def is_ill_scaled(scales: ValueScales) -> bool:
    """Say if some value is so large that float32 and a diagonal preconditioner may both fail."""
    return bool(scales.peak.max(initial=0) >= ILL_SCALED_VALUE)


def per_weight(problem: Problem, by_column: Array, of_chain: float) -> Array:
    """Give each weight its column's number."""
    chosen = problem.weight_set
    nonzeros = [
        np.repeat(by_column, pairs.nonzeros_per_column()) for pairs in (chosen.states, chosen.edges)
    ]
    return np.concatenate([*nonzeros, np.full(len(chosen.chain), of_chain)])


def curvatures(problem: Problem, scales: ValueScales, sizes: Array) -> Array:
    """Guess the Hessian's diagonal as 2 * c2 + 0.1 * count * size^2, with a size per column."""
    chosen, weight = problem.weight_set, problem.mean_weight
    sums = np.concatenate([chosen.states.values, chosen.edges.values, chosen.chain_counts])
    # A sum of real values counts nothing, so their entries are shared out among the labels.
    shares = weight * chosen.totals.entries / np.maximum(chosen.states.nonzeros_per_column(), 1)
    is_real = per_weight(problem, (scales.peak != 1) | (scales.rms != 1), 0) > 0
    counts = np.where(is_real, per_weight(problem, shares, 0), np.abs(sums))
    curvature = VARIANCE * np.maximum(counts, weight) * per_weight(problem, sizes, 1) ** 2
    if chosen.ties is not None:
        curvature = np.bincount(chosen.ties, curvature, problem.n_parameters)
    return np.maximum(curvature + 2 * problem.settings.c2, 1e-200)
