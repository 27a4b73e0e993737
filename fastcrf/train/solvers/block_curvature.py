"""The Hessian of the few weights that no diagonal can scale.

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
from fastcrf.features.encoded import EncodedCorpus, Shard
from fastcrf.jit.threads import balanced_cuts
from fastcrf.predict.lattice_builder import LatticeBuilder
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import ValueScales

_STIFFNESS = 1e3  # value^2 / c2 from which the penalty no longer keeps collinear columns in check
_WORK = 2e9  # tokens * weights^2 that a measurement may cost, if that leaves the fewest columns
_FEWEST_COLUMNS, _MOST_WEIGHTS = 4, 512
_PIECE_CELLS = 1 << 22
_ROUNDING = 1e-14  # of the largest eigenvalue: smaller ones are noise
_FLEETING_SHARE = 1e-3  # of the loss
_N_EXPONENTS = 512  # values are told apart from 2^-256 to 2^256


class Measurement(NamedTuple):
    triangle: Array  # R
    # Per weight: the diagonal of H without the largest values, as far as their tokens are all but
    # certain. Their curvature vanishes one step on, so it must not pass for an optimum's.
    lasting: Array


def triangle_of(*roots: Array) -> Array:
    """Return the R for which R'R is the sum of A'A over these matrices."""
    return np.asarray(np.linalg.qr(np.vstack(roots), "r"))


class Block:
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
                    yield self._values(piece), self._marginals(piece, builder), weights

    def _values(self, part: Part) -> Array:
        tokens, n_columns = part.tokens, len(self._columns)
        numbers = np.full(self._problem.columns.size + 1, -1, np.int32)
        numbers[self._columns] = int64_range(n_columns)
        block_columns = numbers[np.maximum(tokens.columns, -1)]
        entries = np.flatnonzero(block_columns >= 0)
        rows = np.searchsorted(tokens.token_starts, entries, side="right") - 1
        values = tokens.values[entries] if len(tokens.values) else None
        dense = np.bincount(
            rows * n_columns + block_columns[entries], values, len(part.labels) * n_columns
        )
        return dense.reshape(-1, n_columns).astype(np.float64)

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
