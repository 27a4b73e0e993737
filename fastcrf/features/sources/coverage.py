"""Counts the tokens that each feature source knows, to catch one that is of no use."""

from __future__ import annotations

import warnings
from collections import Counter
from typing import Any

from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.extractors.token_table import Table, tables_of

_SAMPLE_SEQUENCES = 2000


class Coverage:
    """It holds no tables, so a worker can send it back."""

    def __init__(self) -> None:
        self._n_tokens, self._n_covered = 0, Counter[str]()
        self._sources: dict[str, tuple[str, float]] = {}  # by title: contents, least coverage

    def add(self, extractor: FeatureExtractor | None, table: Table) -> None:
        if extractor and extractor.sources and len(table.spans):
            self._n_tokens, words = self._n_tokens + len(table.spans), table.distinct(0)
            for source in (source for source in extractor.sources if source.block is None):
                self._sources[source.title] = source.describe(), source.least_coverage
                self._n_covered[source.title] += int(source.covers(table, words).sum())

    def extend(self, other: Coverage) -> None:
        self._n_tokens += other._n_tokens
        self._n_covered.update(other._n_covered)
        self._sources |= other._sources

    def lines(self) -> list[str]:
        return [
            f"{title}: {contents}; covers {self._share(title):.1%} of the tokens"
            for title, (contents, _) in self._sources.items()
        ]

    def warn(self) -> None:
        for title, (_, least) in self._sources.items():
            if self._share(title) < least:
                warnings.warn(
                    f"{title}: only {self._n_covered[title]:,} of {self._n_tokens:,} tokens are "
                    "covered, so it will hardly help; check its language, encoding and columns",
                    stacklevel=2,
                )

    def _share(self, title: str) -> float:
        return self._n_covered[title] / self._n_tokens


def sampled_coverage(extractor: FeatureExtractor | None, X: Any) -> Coverage:
    """Count over sequences from all over X, if it can be read again."""
    coverage = Coverage()
    if extractor and extractor.sources and isinstance(X, (list, tuple)):
        for table in tables_of(X[:: len(X) // _SAMPLE_SEQUENCES + 1], 0):
            coverage.add(extractor, table)
    return coverage
