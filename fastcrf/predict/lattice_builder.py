"""Turns X into lattices under a model's weights, a bounded batch at a time."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.spans import SpanRules
from fastcrf.core.tokens import Tokens, slice_sequences, slice_tokens, take_sequences
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.encoded import EncodedCorpus, unwrapped
from fastcrf.features.encoder import Encoder, check_collection
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.extractors.token_table import Table, names_of, tables_of
from fastcrf.features.input_columns import warn_of_other_columns
from fastcrf.features.nul_names import cut_at_nul, has_nul, looks_up_cut_names, with_cut_names
from fastcrf.features.vocabulary import hashes_of
from fastcrf.jit.threads import threads_for
from fastcrf.kernels.predict.cached_emissions import CachedEmissions
from fastcrf.kernels.text.hashing import Names
from fastcrf.lattice import long_lattice
from fastcrf.lattice.answers import Answers
from fastcrf.lattice.lattice import Lattice, NoPathError
from fastcrf.lattice.long_lattice import LongLattice
from fastcrf.lattice.topology import Topology
from fastcrf.lattice.weights import Weights
from fastcrf.predict.emission_cache import EmissionCache, cached_slice
from fastcrf.predict.quick_tagger import QuickTagger
from fastcrf.predict.weight_tables import FLOAT32_REACH, Ends, WeightTables

_BATCH_CELLS = 1 << 20  # about how many scores one batch holds
# With more emission scores per token, the cached rows of one batch's words would take too much
# memory.
_MOST_CACHED_SLOTS = 256

# Given a lattice and the indices in X of its sequences, returns one result per sequence.
Inference = Callable[[Lattice | LongLattice, Sequence[int]], list[Any]]


class _Long(NamedTuple):
    """A sequence whose tokens are read a block at a time."""

    n_tokens: int
    block: Callable[[int, int], Tokens]


class _Batch(NamedTuple):
    tokens: Tokens
    cached: Sequence[CachedEmissions] = ()  # the scores of attributes that `tokens` leaves out


class LatticeBuilder:
    """Safe to share between threads."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.class_array, self.answers = np.array(weights.classes, object), Answers(weights.classes)
        fits_float32 = np.abs(weights.chain).max() <= FLOAT32_REACH and all(
            np.abs(pairs.values).max(initial=0) < np.finfo(np.float32).max
            for pairs in filter(None, (weights.states, weights.edges))
        )
        self._dtype = weights.dtype if fits_float32 else "float64"
        self._tables: dict[str, WeightTables] = {}
        self._emission_caches = functools.cache(EmissionCache)
        self._latest_block: tuple[tuple[bytes, ...], Array | None] = (), None  # and its columns

    def run(self, X: Any, infer: Inference, n_jobs: int | None, n_done: int = 0) -> list[Any]:
        """Return what `infer` gives for each sequence of X, less the first `n_done` of a list."""
        results: list[Any] = [None] * n_done
        tables = self.tables(self._dtype)
        for batch in self._batches(
            X[n_done:] if n_done else X, n_done, n_jobs, tables.topology.cells_per_token
        ):
            first = len(results)
            if isinstance(batch, _Long):
                results += _infer_at(infer, self._long_lattice(batch, n_jobs), [first])
                continue
            lattice, peaks = tables.lattice(batch.tokens, n_jobs, cached=batch.cached)
            if self._dtype == "float64" or max(peaks.tolist()) <= FLOAT32_REACH:
                results += _infer_at(infer, lattice, range(first, first + len(peaks)))
                continue
            results += [None] * len(peaks)
            needs_float64 = peaks > FLOAT32_REACH
            for dtype, picks in (
                ("float32", np.flatnonzero(~needs_float64)),
                ("float64", np.flatnonzero(needs_float64)),
            ):
                lattice, _ = self.tables(dtype).lattice(
                    take_sequences(batch.tokens, picks)[0], n_jobs
                )
                indices = (first + picks).tolist()
                for index, result in zip(indices, _infer_at(infer, lattice, indices), strict=True):
                    results[index] = result
        return results[n_done:]

    @cached_attribute
    def span_rules(self) -> SpanRules:
        return SpanRules(self.weights.classes)

    @cached_attribute
    def quick(self) -> QuickTagger:
        return QuickTagger(self.weights, self.tables(self._dtype), self.answers)

    def tables(self, dtype: str) -> WeightTables:
        if dtype not in self._tables:
            weights = self.weights
            form = "any" if weights.edges is None else "per step"
            topology = Topology(
                weights.space,
                weights.structure.fixed,
                len(weights.classes),
                dtype,
                form,
                np.flatnonzero(weights.chain),
            )
            self._tables[dtype] = WeightTables(
                topology, weights.states, weights.edges, weights.chain
            )
        return self._tables[dtype]

    def _long_lattice(self, sequence: _Long, n_jobs: int | None) -> LongLattice:
        def block(first: int, last: int) -> Lattice:
            tokens, ends = sequence.block(first, last), Ends(first == 0, last == sequence.n_tokens)
            lattice, (peak,) = self.tables(self._dtype).lattice(tokens, n_jobs, ends)
            if peak > FLOAT32_REACH and self._dtype != "float64":
                lattice, _ = self.tables("float64").lattice(tokens, n_jobs, ends)
            return lattice

        return LongLattice(sequence.n_tokens, block)

    def _batches(
        self, X: Any, n_done: int, n_jobs: int | None, cells_per_token: int
    ) -> Iterator[_Batch | _Long]:
        """Yield X in batches of bounded size, with each very long sequence by itself."""
        usual = _BATCH_CELLS // cells_per_token + 1
        longest = long_lattice.LONG_CELLS // cells_per_token
        for batch in self._tokens(X, n_done, n_jobs, longest):
            if isinstance(batch, _Long) or len(batch.tokens.token_starts) <= min(usual, longest):
                yield batch
                continue
            starts = batch.tokens.sequence_starts
            long = np.flatnonzero(np.diff(starts) > longest)
            even = np.searchsorted(starts, int64_range(0, starts[-1], usual))
            for first, last in pairwise(sorted({0, *even, *long, *long + 1, len(starts) - 1})):
                part = slice_sequences(batch.tokens, first, last)
                cached = cached_slice(batch.cached, starts[first], starts[last])
                yield _long_of(part) if first in long else _Batch(part, cached)

    def _tokens(
        self, X: Any, n_done: int, n_jobs: int | None, longest: int
    ) -> Iterator[_Batch | _Long]:
        weights = self.weights
        if isinstance(X := unwrapped(X), EncodedCorpus):
            X.check_extractor(weights.extractor)
            width = X.schema.input_width or weights.input_width
            if weights.input_width not in (None, width):
                raise ValueError(
                    f"the corpus was made from inputs with {width} columns, but the model was "
                    f"trained on {weights.input_width}"
                )
            warn_of_other_columns(weights, X.schema)
            X = with_cut_names(X) if self._looks_up_cut_names else X
            yield from (
                _Batch(tokens)
                for tokens in X.tokens_in(weights.columns)
                if len(tokens.sequence_starts) > 1
            )
        elif (
            weights.extractor is None
            and type(X) is list
            and len(X) <= 1000
            and any(_length(x) > longest for x in X)
        ):
            for s, x in enumerate(X, n_done):  # features without context can be hashed in blocks
                if _length(x) > longest:
                    yield _Long(_length(x), functools.partial(self._block_of, x, s))
                else:
                    yield from map(_Batch, self._encoded([x], s, n_jobs))
        elif weights.extractor and self._can_cache_emissions:
            yield from self._with_emission_cache(X, weights.extractor, n_done, n_jobs, longest)
        else:
            yield from map(_Batch, self._encoded(X, n_done, n_jobs))

    @cached_attribute
    def _can_cache_emissions(self) -> bool:
        """The cache cannot hold edge weights, or terms so large that a sequence needs float64."""
        weights = self.weights
        is_small = np.abs(weights.states.values).max(initial=0) <= FLOAT32_REACH
        is_narrow = len(weights.space.slot_names) <= _MOST_CACHED_SLOTS
        has_only_patterns = weights.extractor is not None and weights.extractor.has_only_patterns
        return has_only_patterns and bool(is_small) and is_narrow and weights.edges is None

    def _with_emission_cache(
        self, X: Any, extractor: FeatureExtractor, first: int, n_jobs: int | None, longest: int
    ) -> Iterator[_Batch]:
        def score(buffer: NameBuffer) -> Array:
            return self.tables(self._dtype).slot_scores(self._hashed(buffer, 1))

        check_collection(X, "X")
        check_width = Encoder(extractor, self.weights.input_width).check_width
        for table in [X] if isinstance(X, Table) else tables_of(X, first):
            if not 0 < np.diff(table.starts).max(initial=0) <= longest:
                yield from map(_Batch, self._encoded(table, first, n_jobs))
                continue
            emission_cache = self._emission_caches(extractor.patterns(table.width, check_width))
            for buffer, cached in emission_cache.batches(table, score):
                yield _Batch(self._hashed(buffer, n_jobs), cached)

    def _encoded(self, X: Any, first: int, n_jobs: int | None) -> Iterator[Tokens]:
        weights = self.weights
        encoder = Encoder(weights.extractor, weights.input_width, False, uses_block=True)
        encoder.n_read = first
        yield from (self._hashed(buffer, n_jobs) for buffer in encoder.batches(X))
        warn_of_other_columns(weights, encoder)

    @cached_attribute
    def _looks_up_cut_names(self) -> bool:
        return self.weights.extractor is None and looks_up_cut_names(self.weights.columns)

    def _hashed(self, buffer: NameBuffer, n_jobs: int | None) -> Tokens:
        block_names, latest = buffer.block.names if buffer.block else (), self._latest_block
        if latest[0] != block_names:
            columns = self._columns_of(names_of(block_names), 1) if block_names else None
            latest = self._latest_block = block_names, columns
        return buffer.tokens(self._columns_of(buffer.names(), n_jobs), latest[1])

    def _columns_of(self, names: Names, n_jobs: int | None) -> Array:
        if self._looks_up_cut_names and has_nul(names):
            names = cut_at_nul(names)
        n_threads = threads_for(8 * len(names.starts), n_jobs)
        return self.weights.columns.find(hashes_of(names, n_threads), n_threads)

    def _block_of(self, x: Any, index: int, first: int, last: int) -> Tokens:
        try:
            (tokens,) = (t.copy() for t in self._encoded([x[first:last]], index, 1))
        except (TypeError, ValueError):
            next(self._encoded([x[:last]], index, 1))  # raises again, with the token's true place
            raise
        return tokens


def _length(x: Any) -> int:
    """Return the length of a sequence that can be sliced, or 0."""
    if type(x) is list:
        return len(x)
    # Ask the type first: a DataFrame takes long to deny an attribute.
    is_sliceable = isinstance(x, np.ndarray) or (hasattr(type(x), "tocsr") and x.format == "csr")
    return int(x.shape[0]) if is_sliceable and x.ndim else 0


def _long_of(tokens: Tokens) -> _Long:
    return _Long(
        len(tokens.token_starts) - 1, lambda first, last: slice_tokens(tokens, first, last)
    )


def _infer_at(
    infer: Inference, lattice: Lattice | LongLattice, indices: Sequence[int]
) -> list[Any]:
    """Call `infer`, and make a NoPathError name its sequence by the index in X."""
    try:
        return infer(lattice, indices)
    except NoPathError as error:
        raise NoPathError(indices[error.sequence], error.token) from None
