"""A preconditioner that is exact on a block of ill-scaled weights, and diagonal on the rest.

`block_curvature` chooses the block and measures its Hessian.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import ValueScales, curvatures, is_ill_scaled, per_weight
from fastcrf.train.solvers.block_curvature import Block, triangle_of
from fastcrf.train.solvers.preconditioner import Preconditioner

_SMOOTHED_SCORE = 1e-4  # the part of a typical score over which the block's |w| is smoothed
# Shares of the loss that may be left. Beside the block the estimate is rough.
_BLOCK_GAP, _REST_GAP = 1e-4, 1e-3
_NO_LOSS = 1e-3  # so low a loss leaves nothing to gain


class Gap(NamedTuple):
    """An estimate of what is left to gain, in shares of the loss."""

    in_block: float
    in_rest: float
    worst: int  # the parameter with the largest share

    def is_within(self, delta: float, slack: float = 1.0) -> bool:
        """Say if it is small, or no more than a loose `delta` asks for."""
        block, rest = (max(slack * share, 10 * delta) for share in (_BLOCK_GAP, _REST_GAP))
        return self.in_block <= block and self.in_rest <= rest


class BlockPreconditioner(Preconditioner):
    """It works in float64. Call `measure` before any other method."""

    def __init__(self, problem: Problem, scales: ValueScales, n_threads: int) -> None:
        self._settings, self._block = problem.settings, Block(problem, scales, n_threads)
        places = self._block.places
        # As in `diagonal_preconditioners`: values are undone in full, and counts by a small power.
        by_counts = curvatures(problem, scales, np.ones(len(scales.rms)))
        relative = by_counts / by_counts.max(initial=0)
        super().__init__(relative**0.75 / curvatures(problem, scales, scales.rms))
        self.places, self.diagonal[places] = places, 0
        self.is_ill_scaled = is_ill_scaled(scales)

        # Dropping part of a step, as OWL-QN does, would ruin it within the block. So there |w| is
        # replaced by sqrt(w^2 + smoothing^2), which has no kink.
        self.smoothing = _SMOOTHED_SCORE / np.maximum(
            per_weight(problem, scales.typical, 1)[places], 1
        )
        self.root = np.zeros((len(places), len(places)))  # B, for which B B' is the inverse Hessian
        self.gamma = 1.0  # the factor on the diagonal, from the latest step that showed one
        self.moves_block_alone = False  # for a Newton step on the block, with the rest held still
        self._typical_curvature = curvatures(problem, scales, scales.typical)
        self._least_curvature = 1e-3 * np.minimum(self._typical_curvature, by_counts)[places]
        self._lasting_curvature = self._least_curvature  # see `Measurement.lasting`
        self._no_loss = _NO_LOSS * problem.mean_weight

    def measure(self, weights: Array, loss: float) -> None:
        """Measure the block's Hessian at these weights."""
        triangle, lasting = self._block.measure(weights, loss)
        c1, c2 = self._settings.c1, self._settings.c2
        of_penalties = 2 * c2 + c1 / np.hypot(weights[self.places], self.smoothing)
        ridge = np.diag(np.sqrt(of_penalties + 1e-9 * self._least_curvature))
        if len(ridge):
            self.root = np.linalg.inv(triangle_of(triangle, ridge))
        self._lasting_curvature = lasting + of_penalties + self._least_curvature

    def times_block(self, vector: Array) -> Array:
        return np.asarray(self.root @ (vector @ self.root))

    def fit_scale(self, s: Array, y: Array, s_y: float, y_y: float) -> bool:
        s_y = float(np.sum(s * y, where=self.diagonal > 0))
        if s_y > 0 and 0 < y_y < math.inf:
            self.gamma = s_y / y_y
        return bool(y_y < math.inf)

    def scale(self, s_y: float, y_y: float) -> float:
        return self.gamma

    def first_scale(self, gradient: Array) -> float:
        return 0.0 if self.moves_block_alone else self.gamma

    def gap(self, gradient: Array, loss: float) -> Gap:
        """Estimate the gap as g' H^-1 g / 2. The block must have been measured where g was."""
        per_weight_gap = gradient * gradient / (2 * self._typical_curvature)
        per_weight_gap[self.places] = 0
        in_rest, of_block = float(per_weight_gap.sum()), gradient[self.places]
        by_diagonal = of_block * of_block / (2 * self._lasting_curvature)
        in_block = max(float(np.square(of_block @ self.root).sum()) / 2, float(by_diagonal.sum()))
        if in_block:
            parts = by_diagonal + 1e-300
            per_weight_gap[self.places] = in_block * (parts / parts.sum())
        if loss <= self._no_loss or not len(per_weight_gap):
            return Gap(0.0, 0.0, 0)
        return Gap(in_block / loss, in_rest / loss, int(per_weight_gap.argmax()))
