"""Works out once what each distinct word adds to the scores of the tokens around it.

Most built-in features read one word: its affixes, its shape. Their weights are summed into a row
per word and offset, which is kept. Only the other patterns are then spelt out and hashed per token.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import repeat

import numpy as np

from fastcrf.core.arrays import Array, grown, int64_range, starts_of
from fastcrf.core.concurrency import PerProcessLock
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.encoder import Encoder
from fastcrf.features.extractors.patterns import Pattern, Patterns, Read
from fastcrf.features.extractors.token_table import Distinct, Table
from fastcrf.kernels.predict.cached_emissions import REACH, CachedEmissions
from fastcrf.kernels.text.expansion import FROM_TOKEN

_MOST_BYTES = 32 << 20  # of one column's rows; beyond it they are forgotten, and gathered anew

Scoring = Callable[[NameBuffer], Array]  # gives a row of scores per token


def _only_cell(pattern: Pattern) -> tuple[int, int] | None:
    """Return the column and offset of the one nearby cell that a pattern reads, if that is all.

    A cell here is one column of one token in the table of raw tokens.
    """
    reads = [part for part in pattern if isinstance(part, Read)]
    cells = {(read.column.number, read.offset) for read in reads}
    is_near = all(read.origin == FROM_TOKEN and abs(read.offset) <= REACH for read in reads)
    is_alone = not any(r.column.lookup and r.column.lookup.reads_neighbours for r in reads)
    return cells.pop() if is_near and is_alone and len(cells) == 1 else None


def _is_worth_caching(by_offset: dict[int, list[Pattern]]) -> bool:
    """Say if caching these patterns of one column saves time.

    The cache must number the column's distinct words in Python. Patterns with views need that
    anyway. Without views, it pays only if a row replaces at least two patterns on average.
    """
    patterns = [pattern for group in by_offset.values() for pattern in group]
    has_views = any(isinstance(part, Read) and part.column.views for p in patterns for part in p)
    return has_views or len(patterns) >= 2 * len(by_offset)


def _at_offset_zero(pattern: Pattern) -> Pattern:
    return [part._replace(offset=0) if isinstance(part, Read) else part for part in pattern]


class _Lexicon:
    """The rows of the words in one column. A row never changes, so its readers need no lock."""

    def __init__(self, column: int, whole: Patterns, by_offset: dict[int, list[Pattern]]) -> None:
        self._column, self._offsets = column, np.array(list(by_offset), np.int64)
        self._in_place = whole.others(*by_offset.values())
        self._alone = whole.others(*(list(map(_at_offset_zero, g)) for g in by_offset.values()))
        self._lock = PerProcessLock()
        self._numbers: dict[str, int] = {}
        self._rows = np.zeros((0, 0, 0))
        self._n_rows = 0

    def cached_emissions(self, table: Table, distinct: Distinct, score: Scoring) -> CachedEmissions:
        """Return the rows of the table's words, computing those that are not yet cached."""
        values, ids = distinct
        with self._lock():
            if not self._n_rows or self._rows[: self._n_rows].nbytes > _MOST_BYTES:
                filler = Table(table.text, table.spans[[0] * REACH], starts_of([REACH]))
                outside = self._rows_of(self._in_place, filler, {}, score)
                self._numbers, self._rows, self._n_rows = {}, outside, REACH
            numbers = np.fromiter(map(self._numbers.get, values, repeat(-1)), np.int64, len(values))
            if len(new := np.flatnonzero(numbers < 0)):
                tokens = np.empty(len(values), np.int64)
                tokens[ids] = int64_range(len(ids))  # any token of a word will do
                alone = Table(table.text, table.spans[tokens[new]], int64_range(len(new) + 1))
                numbers[new] = self._add([values[k] for k in new.tolist()], alone, score)
            return CachedEmissions(self._rows, self._offsets, numbers[ids])

    def _add(self, words: list[str], alone: Table, score: Scoring) -> Array:
        """Keep the rows of words that each have a sequence to themselves. Return their numbers."""
        rows = self._rows_of(self._alone, alone, {self._column: (words, alone.starts[:-1])}, score)
        first, last = self._n_rows, self._n_rows + len(words)
        self._rows = grown(self._rows.ravel(), last * rows[0].size).reshape(-1, *rows.shape[1:])
        self._rows[first:last], self._n_rows = rows, last
        self._numbers.update(zip(words, range(first, last), strict=True))
        return int64_range(first, last)

    def _rows_of(
        self, patterns: Patterns, table: Table, distinct: dict[int, Distinct], score: Scoring
    ) -> Array:
        buffers = Encoder().filled(lambda buffer: patterns.fill(table, buffer, distinct))
        rows = np.concatenate(list(map(score, buffers)))
        return rows.reshape(len(table.spans), len(self._offsets), -1)


class EmissionCache:
    """Some patterns under one model's weights. Threads may share it."""

    def __init__(self, patterns: Patterns) -> None:
        groups: dict[int, dict[int, list[Pattern]]] = defaultdict(lambda: defaultdict(list))
        for pattern in patterns.patterns:
            if cell := _only_cell(pattern):
                groups[cell[0]][cell[1]].append(pattern)
        self._lexicons = {
            column: _Lexicon(column, patterns, by_offset)
            for column, by_offset in groups.items()
            if _is_worth_caching(by_offset)
        }
        cells = zip(patterns.patterns, map(_only_cell, patterns.patterns), strict=True)
        self._rest = patterns.others([p for p, c in cells if not c or c[0] not in self._lexicons])

    def batches(
        self, table: Table, score: Scoring
    ) -> Iterator[tuple[NameBuffer, list[CachedEmissions]]]:
        """Yield the attributes that remain, and the cached emissions that stand for the others."""
        distinct = {column: table.distinct(column) for column in self._lexicons}
        cached = [
            lexicon.cached_emissions(table, distinct[c], score)
            for c, lexicon in self._lexicons.items()
        ]
        first = 0
        for buffer in Encoder().filled(
            functools.partial(self._rest.fill, table, distinct=distinct)
        ):
            last = first + buffer.n_sequences
            yield buffer, cached_slice(cached, table.starts[first], table.starts[last])
            first = last


def cached_slice(cached: Sequence[CachedEmissions], first: int, last: int) -> list[CachedEmissions]:
    """Return the cached emissions of tokens first..last - 1."""
    return [item._replace(words=item.words[first:last]) for item in cached]
