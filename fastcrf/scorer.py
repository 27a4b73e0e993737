"""Turns X into lattices under a model's weights, a bounded batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fastcrf.corpus import Corpus, check_recipe, tokens_in
from fastcrf.features.encoder import Encoder
from fastcrf.features.vocabulary import hashes_of
from fastcrf.kernels.arrays import Array, aligned_zeros, take_runs
from fastcrf.kernels.scaled import update_potentials
from fastcrf.kernels.scoring import ModelTable, score_tokens
from fastcrf.kernels.simd import choose_lanes
from fastcrf.kernels.threads import balanced_cuts, thread_count
from fastcrf.kernels.tokens import Tokens, slice_sequences, take_sequences
from fastcrf.kernels.workspace import label_padding, make_transitions
from fastcrf.lattice import Lattice
from fastcrf.weights import Weights

# A float32 term of this size is off by up to 4e-6. Sequences with larger ones go to float64.
_FLOAT32_REACH = 64.0
_BATCH_TOKENS = 16384
_WORK_PER_THREAD = 50_000  # in entries and transitions: less is not worth waking a thread for

# Given a lattice and the indices in X of its sequences, returns one result per sequence.
Inference = Callable[[Lattice, Sequence[int]], list[Any]]


class _Tables:
    """The weights laid out for the kernels, in one precision."""

    def __init__(self, weights: Weights, dtype: str) -> None:
        n_labels, spread = len(weights.classes), np.diff(weights.starts)
        self.lanes, width = choose_lanes(n_labels, dtype)
        wide = np.flatnonzero((spread > 1) & (16 * spread >= width))
        row_of = np.full(len(spread), -1, np.int32)
        row_of[wide] = np.arange(len(wide))
        rows = aligned_zeros((len(wide), width), dtype)
        _, pairs = take_runs(weights.starts, wide)
        cells = np.repeat(np.arange(len(wide)), spread[wide]), weights.labels[pairs]
        rows[cells] = weights.values[pairs]
        padding = label_padding(n_labels, dtype)
        self.table = ModelTable(
            row_of, rows, padding, weights.starts, weights.labels, weights.values
        )
        self.transitions = make_transitions(weights.transitions[np.newaxis], dtype)
        if dtype == "float32":
            update_potentials(self.transitions, self.lanes)

    def lattice(self, tokens: Tokens, n_jobs: int | None) -> tuple[Lattice, Array]:
        """Return the lattice, and the square of the largest term in each sequence."""
        starts, table = tokens.sequence_starts, self.table
        n_tokens = len(tokens.token_starts) - 1
        work = 8 * len(tokens.columns) + n_tokens * self.transitions.potentials.size // 8
        n_chunks = _threads_for(work, n_jobs)
        cuts = balanced_cuts(starts, n_chunks)
        scores = np.empty((n_tokens, len(table.padding)), table.rows.dtype)
        peaks = np.empty(len(starts) - 1)
        score_tokens(n_chunks, cuts, tokens, table, scores, peaks, self.lanes)
        return Lattice(starts, scores, self.transitions, self.lanes, cuts), peaks


def _threads_for(work: int, n_jobs: int | None) -> int:
    return 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(n_jobs), work // _WORK_PER_THREAD)


class Scorer:
    """Safe to share between threads."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.class_array = np.array(weights.classes, object)
        fits_float32 = (
            np.abs(weights.transitions).max() <= _FLOAT32_REACH
            and np.abs(weights.values).max(initial=0) < np.finfo(np.float32).max
        )
        self._dtype = weights.dtype if fits_float32 else "float64"
        self._tables: dict[str, _Tables] = {}

    def run(self, X: Any, infer: Inference, n_jobs: int | None) -> list[Any]:
        """Return what `infer` gives for each sequence of X."""
        results: list[Any] = []
        for tokens in self._batches(X, n_jobs):
            lattice, peaks = self._in(self._dtype).lattice(tokens, n_jobs)
            indices = range(len(results), len(results) + len(peaks))
            if self._dtype == "float64" or max(peaks.tolist()) <= _FLOAT32_REACH**2:
                results += infer(lattice, indices)
                continue
            results += [None] * len(indices)
            rough = peaks > _FLOAT32_REACH**2
            for dtype, chosen in (("float32", ~rough), ("float64", rough)):
                picks = np.flatnonzero(chosen)
                lattice, _ = self._in(dtype).lattice(take_sequences(tokens, picks)[0], n_jobs)
                picked = (indices.start + picks).tolist()
                for index, result in zip(picked, infer(lattice, picked), strict=True):
                    results[index] = result
        return results

    def _in(self, dtype: str) -> _Tables:
        if dtype not in self._tables:
            self._tables[dtype] = _Tables(self.weights, dtype)
        return self._tables[dtype]

    def _batches(self, X: Any, n_jobs: int | None) -> Iterator[Tokens]:
        columns, width = self.weights.columns, self.weights.input_width
        if not isinstance(X, Corpus):
            for buffer in Encoder(self.weights.recipe, width).batches(X):
                names = buffer.names()
                n_threads = _threads_for(8 * len(names.starts), n_jobs)
                yield buffer.tokens(columns.find(hashes_of(names, n_threads), n_threads))
            return
        check_recipe(X, self.weights.recipe)
        if width is not None and X._input_width not in (None, width):
            raise ValueError(
                f"the corpus was made from inputs with {X._input_width} columns, but the model was "
                f"trained on {width}"
            )
        tokens = tokens_in(X, columns)
        n_batches = len(tokens.token_starts) // _BATCH_TOKENS + 1
        cuts = np.unique(balanced_cuts(tokens.sequence_starts, n_batches)).tolist()
        for first, last in pairwise(cuts):
            yield slice_sequences(tokens, first, last)
