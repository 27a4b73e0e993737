"""What L-BFGS is told of a problem before it starts."""

import math

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.weight_set import WeightSet
from fastcrf.train.settings import Settings

COUNT_POWER = 0.25
_MEMORY_BYTES = 1 << 28  # beyond the usual six steps
_CELLS_PER_ENTRY = 64  # transitions that cost as much time as one attribute of a token


class Preconditioner:
    """H0 = gamma * D, the first guess of L-BFGS at the inverse Hessian. D is diagonal.

    A subclass may add a block: a full matrix for a few weights, for which D is then 0.
    """

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.places = np.zeros(0, np.int64)  # of the block's weights

    def times_block(self, vector: Array) -> Array:
        """Multiply a vector, with a number for each of `places`, by the block."""
        return vector

    def fit_scale(self, s: Array, y: Array, s_y: float, y_y: float) -> bool:
        """Learn gamma from a new pair, with y_y = y.D.y. Say if the pair is fit to be stored."""
        return bool(0 < y_y < math.inf)

    def scale(self, y: Array, s_y: float, y_y: float) -> float:
        """Return gamma, given y and those products for the latest pair."""
        return s_y / y_y

    def first_scale(self, gradient: Array) -> float:
        """Return gamma when there is no pair: for a step of length 1, in the units of D."""
        exact = gradient.astype(np.float64)
        return 1 / math.sqrt(np.sum(exact * exact * self.diagonal))


def prior_curvature(settings: Settings) -> float:
    """Return the curvature that is assumed along a weight without data."""
    return max(2 * settings.c2, 0.2)


def diagonal_preconditioners(weights: WeightSet, settings: Settings) -> Array:
    """Return the diagonal D of `Preconditioner`, as one row or two.

    A weight's curvature is about 2 * c2 + 0.1 * count * value^2. Large values are undone in full.
    Counts are undone only by a small power: features overlap, and scaling them apart moves weight
    between them in ways that only the penalty can take back, slowly. With L1 even that is a loss
    until the zeros have settled, so there are two rows: for before, and for after.
    """
    entries, squares = weights.totals
    by_column = np.where(squares > 0, squares / np.maximum(entries, 1), 1)
    kinds = weights.states, weights.edges
    excess = np.concatenate(
        [
            *(np.repeat(by_column, p.nonzeros_per_column()) for p in kinds),
            np.ones(len(weights.chain)),
        ]
    )
    curvature = np.abs(np.concatenate([*(p.values for p in kinds), weights.chain_counts]))
    curvature *= np.sqrt(excess)
    if weights.ties is not None:
        curvature, per_weight = np.bincount(weights.ties, curvature), excess
        excess = np.zeros(len(curvature))
        np.maximum.at(excess, weights.ties, per_weight)
    np.maximum(excess, 1, out=excess)
    curvature = 0.1 * (curvature + excess - 1)
    prior = prior_curvature(settings)
    powers = [0, COUNT_POWER] if settings.c1 > 0 else [COUNT_POWER]
    return np.array([(prior + curvature / excess) ** (1 - p) / (prior + curvature) for p in powers])


def default_memories(weights: WeightSet, n_cells: int, settings: Settings) -> int:
    """Keep more steps when they are cheap beside a pass over the data: they save passes."""
    if settings.c1 > 0 and settings.max_iterations:  # old steps help only once the zeros settle
        return 6
    work = weights.totals.entries.sum() + weights.n_tokens * n_cells // _CELLS_PER_ENTRY
    cheap = min(work, _MEMORY_BYTES // 8) // max(weights.size, 1)
    return int(np.clip(cheap, 6, 12 if settings.c1 > 0 else 24))
