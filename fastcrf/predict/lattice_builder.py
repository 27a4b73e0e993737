"""Turns X into lattices under a model's weights, a bounded batch at a time."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.tokens import Tokens, slice_sequences, slice_tokens, take_sequences
from fastcrf.features.encoded import EncodedCorpus, unwrapped
from fastcrf.features.encoder import Encoder
from fastcrf.features.vocabulary import hashes_of
from fastcrf.jit.threads import threads_for
from fastcrf.lattice import long_lattice
from fastcrf.lattice.lattice import Lattice, NoPathError
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.lattice.topology import Topology
from fastcrf.lattice.weights import Weights
from fastcrf.predict.quick_tagger import QuickTagger
from fastcrf.predict.weight_tables import FLOAT32_REACH, Ends, WeightTables

_BATCH_CELLS = 1 << 20  # of scores

# Given a lattice and the indices in X of its sequences, returns one result per sequence.
Inference = Callable[[Lattice | LongLattice, Sequence[int]], list[Any]]


class _Long(NamedTuple):
    """A sequence whose tokens are read a block at a time."""

    n_tokens: int
    block: Callable[[int, int], Tokens]


class LatticeBuilder:
    """Safe to share between threads."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.class_array = np.array(weights.classes, object)
        fits_float32 = np.abs(weights.chain).max() <= FLOAT32_REACH and all(
            np.abs(pairs.values).max(initial=0) < np.finfo(np.float32).max
            for pairs in filter(None, (weights.states, weights.edges))
        )
        self._dtype = weights.dtype if fits_float32 else "float64"
        self._tables: dict[str, WeightTables] = {}

    def run(self, X: Any, infer: Inference, n_jobs: int | None) -> list[Any]:
        """Return what `infer` gives for each sequence of X."""
        results: list[Any] = []
        tables = self.tables(self._dtype)
        for batch in self._batches(X, n_jobs, tables.topology.cells_per_token):
            first = len(results)
            if isinstance(batch, _Long):
                results += _blaming(infer, self._long_lattice(batch, n_jobs), [first])
                continue
            lattice, peaks = tables.lattice(batch, n_jobs)
            if self._dtype == "float64" or max(peaks.tolist()) <= FLOAT32_REACH**2:
                results += _blaming(infer, lattice, range(first, first + len(peaks)))
                continue
            results += [None] * len(peaks)
            rough = peaks > FLOAT32_REACH**2
            for dtype, picks in (
                ("float32", np.flatnonzero(~rough)),
                ("float64", np.flatnonzero(rough)),
            ):
                lattice, _ = self.tables(dtype).lattice(take_sequences(batch, picks)[0], n_jobs)
                indices = (first + picks).tolist()
                for index, result in zip(indices, _blaming(infer, lattice, indices), strict=True):
                    results[index] = result
        return results

    @functools.cached_property
    def quick(self) -> QuickTagger:
        return QuickTagger(self.weights, self.tables(self._dtype), self.class_array)

    def tables(self, dtype: str) -> WeightTables:
        if dtype not in self._tables:
            weights = self.weights
            form = "any" if weights.edges is None else "per step"
            topology = Topology(
                weights.space, weights.structure.fixed, len(weights.classes), dtype, form
            )
            self._tables[dtype] = WeightTables(
                topology, weights.states, weights.edges, weights.chain
            )
        return self._tables[dtype]

    def _long_lattice(self, sequence: _Long, n_jobs: int | None) -> LongLattice:
        def block(first: int, last: int) -> Lattice:
            tokens, ends = sequence.block(first, last), Ends(first == 0, last == sequence.n_tokens)
            lattice, (peak,) = self.tables(self._dtype).lattice(tokens, n_jobs, ends)
            if peak > FLOAT32_REACH**2 and self._dtype != "float64":
                lattice, _ = self.tables("float64").lattice(tokens, n_jobs, ends)
            return lattice

        return LongLattice(sequence.n_tokens, block)

    def _batches(
        self, X: Any, n_jobs: int | None, cells_per_token: int
    ) -> Iterator[Tokens | _Long]:
        usual, longest = (
            _BATCH_CELLS // cells_per_token + 1,
            long_lattice.LONG_CELLS // cells_per_token,
        )
        for tokens in self._tokens(X, n_jobs, longest):
            if isinstance(tokens, _Long) or len(tokens.token_starts) <= min(usual, longest):
                yield tokens
                continue
            starts = tokens.sequence_starts
            long = np.flatnonzero(np.diff(starts) > longest)
            even = np.searchsorted(starts, np.arange(0, starts[-1], usual))
            for first, last in pairwise(sorted({0, *even, *long, *long + 1, len(starts) - 1})):
                part = slice_sequences(tokens, first, last)
                yield _long_of(part) if first in long else part

    def _tokens(self, X: Any, n_jobs: int | None, longest: int) -> Iterator[Tokens | _Long]:
        weights = self.weights
        if isinstance(X := unwrapped(X), EncodedCorpus):
            X.check_recipe(weights.recipe)
            if weights.input_width not in (
                None,
                width := X.schema.input_width or weights.input_width,
            ):
                raise ValueError(
                    f"the corpus was made from inputs with {width} columns, but the model was "
                    f"trained on {weights.input_width}"
                )
            yield from (
                tokens for tokens in X.tokens_in(weights.columns) if len(tokens.sequence_starts) > 1
            )
        elif (
            weights.recipe is None
            and type(X) is list
            and len(X) <= 1000
            and any(_length(x) > longest for x in X)
        ):
            for s, x in enumerate(X):  # features without context can be hashed a block at a time
                if _length(x) > longest:
                    yield _Long(_length(x), lambda a, b, s=s: self._block_of(X[s], s, a, b))  # type: ignore[misc]
                else:
                    yield from self._encoded([x], s, n_jobs)
        else:
            yield from self._encoded(X, 0, n_jobs)

    def _encoded(self, X: Any, first: int, n_jobs: int | None) -> Iterator[Tokens]:
        encoder = Encoder(self.weights.recipe, self.weights.input_width, keeps_zeros=False)
        encoder.n_read = first
        for buffer in encoder.batches(X):
            names = buffer.names()
            n_threads = threads_for(8 * len(names.starts), n_jobs)
            yield buffer.tokens(self.weights.columns.find(hashes_of(names, n_threads), n_threads))

    def _block_of(self, x: Any, index: int, first: int, last: int) -> Tokens:
        try:
            (tokens,) = (Tokens(*map(np.copy, t)) for t in self._encoded([x[first:last]], index, 1))
        except (TypeError, ValueError):
            next(self._encoded([x[:last]], index, 1))  # raises again, with the token's true place
            raise
        return tokens


def _length(x: Any) -> int:
    """Return the length of a sequence that can be sliced, or 0."""
    if type(x) is list:
        return len(x)
    is_sliceable = isinstance(x, np.ndarray) or getattr(x, "format", None) == "csr"
    return int(x.shape[0]) if is_sliceable and x.ndim else 0


def _long_of(tokens: Tokens) -> _Long:
    return _Long(
        len(tokens.token_starts) - 1, lambda first, last: slice_tokens(tokens, first, last)
    )


def _blaming(infer: Inference, lattice: Lattice | LongLattice, indices: Sequence[int]) -> list[Any]:
    try:
        return infer(lattice, indices)
    except NoPathError as error:
        raise NoPathError(indices[error.sequence], error.token) from None
