"""A preconditioner that is exact on a block of ill-scaled weights, and diagonal on the rest.

Large values with an offset, such as timestamps, are nearly collinear. An outlier curves the loss
sharply while its token is in doubt, and not at all afterwards. So for the attributes with the
largest values, and the bias that they trade against, the Hessian is measured as

    H = 2 * c2 * I + sum_t (x_t x_t') kron (diag(p_t) - p_t p_t'),

which leaves out only how neighbouring tokens' labels vary together. Its condition number can pass
1e16, so it is kept as a triangle R with H = R'R, and never formed.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, split_runs, take_runs
from fastcrf.core.concurrency import no_fork
from fastcrf.features.encoded import EncodedCorpus, Shard
from fastcrf.jit.threads import balanced_cuts
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.samples import values_in
from fastcrf.train.problem.value_scales import (
    VARIANCE,
    ValueScales,
    curvatures,
    is_ill_scaled,
    per_weight,
)
from fastcrf.train.solvers.lbfgs.preconditioner import Preconditioner

_STIFFNESS = 1e3  # value^2 / c2 from which the penalty no longer keeps collinear columns in check
_WORK = 2e9  # tokens * weights^2 that a measurement may cost, if that leaves the fewest columns
_FEWEST_COLUMNS, _MOST_WEIGHTS = 4, 512
_PIECE_CELLS = 1 << 22
_ROUNDING = 1e-14  # of the largest eigenvalue: smaller ones are noise
_FLEETING_SHARE = 1e-3  # of the loss
_N_EXPONENTS = 512  # values are told apart from 2^-256 to 2^256

_SMOOTHED_SCORE = 1e-4  # the part of a typical score over which the block's |w| is smoothed
# Shares of the loss that may be left. Beside the block the estimate is rough.
_BLOCK_GAP, _REST_GAP = 1e-4, 1e-3
_NO_LOSS, _NO_LOSS_PER_TOKEN = 1e-3, 1e-6  # so low a loss leaves nothing to gain


class Measurement(NamedTuple):
    triangle: Array  # R
    # Per weight: the diagonal of H without the largest values, as far as their tokens are all but
    # certain. Their curvature vanishes one step on, so it must not pass for an optimum's.
    lasting: Array


def triangle_of(*roots: Array) -> Array:
    """Return the R for which R'R is the sum of A'A over these matrices."""
    return np.asarray(np.linalg.qr(np.vstack(roots), "r"))


class StiffBlock:
    """The stiff columns, and the places of their state weights in the optimiser's vector."""

    def __init__(self, problem: Problem, scales: ValueScales, n_threads: int) -> None:
        self._problem, self._n_threads = problem, n_threads
        self._n_labels, states = len(problem.shape.labels.classes), problem.weight_set.states
        self._columns = _stiff_columns(problem, scales)
        starts, places = take_runs(states.starts, self._columns)
        # For segments, the first slots stand in for the labels: H then fits the values, but only
        # roughly the marginals.
        of_labels = states.labels[places] < self._n_labels
        self.places = places[of_labels]
        self._owners = np.repeat(int64_range(len(self._columns)), np.diff(starts))[of_labels]
        self._cells = self._owners * self._n_labels + states.labels[self.places]

    def measure(self, parameters: Array, loss: float) -> Measurement:
        triangle, n_columns = np.zeros((0, len(self.places))), len(self._columns)
        if not n_columns:
            return Measurement(triangle, np.zeros(0))
        doubts, curves = np.zeros((2, n_columns, _N_EXPONENTS))
        for values, marginals, weights in self._pieces(parameters):
            doubt = weights * np.sort(marginals)[:, :-1].sum(axis=1)  # 1 - max p, in all its digits
            with no_fork:
                root = _hessian_root(values, marginals * np.sqrt(weights)[:, np.newaxis], doubt)
                triangle = triangle_of(triangle, root[:, self._cells])
            for column, by_doubt, by_curve in zip(values.T, doubts, curves, strict=True):
                exponents = np.clip(_N_EXPONENTS // 2 - np.frexp(column)[1], 0, _N_EXPONENTS - 1)
                by_doubt += np.bincount(exponents, doubt * (column != 0), _N_EXPONENTS)
                by_curve += np.bincount(exponents, doubt * column * column, _N_EXPONENTS)
        lasting = np.sum(curves, axis=1, where=doubts.cumsum(axis=1) > _FLEETING_SHARE * loss)
        return Measurement(triangle, lasting[self._owners] / self._n_labels)

    def _pieces(self, parameters: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some tokens' values in the columns, their marginals, and their sample weights."""
        problem, n_cells = self._problem, len(self._columns) * self._n_labels
        builder = LatticeBuilder(problem.weights_of(parameters))
        for part in problem.parts:
            n_pieces = len(part.labels) * n_cells // _PIECE_CELLS + 1
            for first, last in pairwise(balanced_cuts(part.tokens.sequence_starts, n_pieces)):
                if len((piece := part.cut(first, last)).labels):
                    weights = np.repeat(piece.weights, np.diff(piece.tokens.sequence_starts))
                    values = values_in(piece.tokens, self._columns, problem.columns.size)
                    yield values, self._marginals(piece, builder), weights

    def _marginals(self, part: Part, builder: LatticeBuilder) -> Array:
        corpus = EncodedCorpus([Shard(part.tokens, part.labels)], self._problem.corpus.schema)

        def infer(lattice: Any, _: Sequence[int]) -> list[Any]:
            return split_runs(lattice.posterior(marginals=True).marginals, lattice.starts)

        return np.concatenate(builder.run(corpus, infer, self._n_threads))


def _stiff_columns(problem: Problem, scales: ValueScales) -> Array:
    """Return the columns of the block: none for tied weights, which H does not fit."""
    chosen, n_labels = problem.weight_set, len(problem.shape.labels.classes)
    has_weights, c2 = chosen.states.nonzeros_per_column() > 0, problem.settings.c2
    is_real = has_weights & ((scales.peak != 1) | (scales.rms != 1))
    stiff = np.flatnonzero(is_real)
    stiff = stiff[problem.mean_weight * scales.peak[stiff] ** 2 >= _STIFFNESS * c2]
    if not len(stiff) or chosen.ties is not None:
        return stiff[:0]
    stiff = stiff[np.argsort(-np.abs(np.log(scales.peak[stiff])), kind="stable")]
    bias = np.flatnonzero(has_weights & ~is_real & (chosen.totals.entries == chosen.n_tokens))
    affordable = max(int(math.sqrt(_WORK / chosen.n_tokens)) // n_labels, _FEWEST_COLUMNS)
    columns = np.concatenate((stiff[:2], bias[:1], stiff[2:]))
    return columns[: min(affordable, _MOST_WEIGHTS // n_labels)]


def _hessian_root(values: Array, marginals: Array, doubt: Array) -> Array:
    """Return a square root of H's sum over some tokens, by (column, label).

    The values are whitened first, so that the sum keeps the small differences between columns.
    """
    (n_tokens, n_columns), n_labels = values.shape, marginals.shape[1]
    doubted = values * np.sqrt(doubt)[:, np.newaxis]
    ridge = np.diag(_ROUNDING * np.abs(doubted).max(axis=0) + 1e-100)
    colouring = triangle_of(doubted, ridge)
    white = values @ np.linalg.inv(colouring) * (doubt > 0)[:, np.newaxis]
    products = (white[:, :, np.newaxis] * marginals[:, np.newaxis]).reshape(n_tokens, -1)
    hessian = -(products.T @ products).reshape(n_columns, n_labels, n_columns, n_labels)
    # p (1 - p) is summed from the other labels: 1 - p itself would lose its digits.
    labels = int64_range(n_labels)
    hessian[:, labels, :, labels] = 0
    hessian[:, labels, :, labels] = -hessian.sum(axis=3).transpose(1, 0, 2)
    eigenvalues, vectors = np.linalg.eigh(hessian.reshape(n_columns * n_labels, -1))
    roots = np.sqrt(np.maximum(eigenvalues, _ROUNDING))
    return np.asarray(roots[:, np.newaxis] * vectors.T @ np.kron(colouring, np.eye(n_labels)))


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
        self._settings, self._block = problem.settings, StiffBlock(problem, scales, n_threads)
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
        weight, n_tokens = problem.mean_weight, problem.weight_set.n_tokens
        self._no_loss = weight * max(_NO_LOSS, _NO_LOSS_PER_TOKEN * n_tokens)
        self._typical_loss = VARIANCE * weight * n_tokens

    def measure(self, weights: Array, loss: float) -> None:
        """Measure the block's Hessian at these weights."""
        triangle, lasting = self._block.measure(weights, loss)
        c1, c2 = self._settings.c1, self._settings.c2
        of_penalties = 2 * c2 + c1 / np.hypot(weights[self.places], self.smoothing)
        ridge = np.diag(np.sqrt(of_penalties + 1e-9 * self._least_curvature))
        if len(ridge):
            with no_fork:
                self.root = np.linalg.inv(triangle_of(triangle, ridge))
        self._lasting_curvature = lasting + of_penalties + self._least_curvature

    def times_block(self, vector: Array) -> Array:
        with no_fork:
            return np.asarray(self.root @ (vector @ self.root))

    def fit_scale(self, s: Array, y: Array, s_y: float, y_y: float) -> bool:
        s_y = float(np.sum(s * y, where=self.diagonal > 0))
        if s_y > 0 and 0 < y_y < math.inf:
            self.gamma = s_y / y_y
        return bool(y_y < math.inf)

    def scale(self, y: Array, s_y: float, y_y: float) -> float:
        return self.gamma

    def first_scale(self, gradient: Array) -> float:
        return 0.0 if self.moves_block_alone else self.gamma

    def gap(self, gradient: Array, loss: float) -> Gap:
        """Estimate the gap as g' H^-1 g / 2. The block must have been measured where g was."""
        # A token's p (1 - p) is at most its loss, so a model that is sure of itself curves less.
        doubt = min(max(loss, self._no_loss) / self._typical_loss, 1.0)
        curvature = doubt * self._typical_curvature + (1 - doubt) * 2 * self._settings.c2
        per_weight_gap = gradient * gradient / (2 * curvature)
        per_weight_gap[self.places] = 0
        in_rest, of_block = float(per_weight_gap.sum()), gradient[self.places]
        by_diagonal = of_block * of_block / (2 * self._lasting_curvature)
        with no_fork:
            by_root = np.square(of_block @ self.root)
        in_block = max(float(by_root.sum()) / 2, float(by_diagonal.sum()))
        if in_block:
            parts = by_diagonal + 1e-300
            per_weight_gap[self.places] = in_block * (parts / parts.sum())
        if loss <= self._no_loss or not len(per_weight_gap):
            return Gap(0.0, 0.0, 0)
        return Gap(in_block / loss, in_rest / loss, int(per_weight_gap.argmax()))
