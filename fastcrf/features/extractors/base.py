"""A feature extractor makes attributes out of raw tokens, and is stored with the model."""

import copy
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from types import MappingProxyType
from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.extractors.file_layout import LAYOUT_KEYS, FileLayout
from fastcrf.features.extractors.patterns import Patterns
from fastcrf.features.extractors.token_table import Table, tables_of
from fastcrf.features.sources.base import FeatureSource


class FeatureExtractor:
    """The rest of the package knows extractors by this interface alone."""

    # JSON data with a "kind" and a "version", from which the same extractor can be made again.
    spec: dict[str, Any]
    sources: tuple[FeatureSource, ...] = ()
    arrays: Mapping[str, Array] = MappingProxyType({})  # their tables, stored beside the spec
    functions: tuple[Any, ...] = ()  # the user's functions, which model files do not store
    has_transitions = True  # does the model learn a plain transition matrix?
    # An attribute that starts with an edge prefix gets a weight per pair of labels. One that
    # starts with a stateless prefix gets no weight per single label.
    edge_prefixes: tuple[str, ...] = ()
    stateless_prefixes: tuple[str, ...] = ()
    layout: FileLayout | None = None  # if it takes raw tokens, each a row of text cells

    @property
    def definition(self) -> dict[str, Any]:
        """The part of the spec that decides the attributes."""
        own = {key: value for key, value in self.spec.items() if key not in LAYOUT_KEYS}
        return own | ({"sources": [s.definition for s in self.sources]} if "sources" in own else {})

    @property
    def block_source(self) -> FeatureSource | None:
        """The source that gives a dense block, if there is one."""
        return next((source for source in self.sources if source.block), None)

    @property
    def has_only_patterns(self) -> bool:
        """Say if `patterns` gives all that `fill` would write."""
        return self.layout is not None and self.block_source is None

    def fill(
        self, X: Any, buffer: NameBuffer, first: int, check_width: Callable[[int], None]
    ) -> Iterator[None]:
        """Write X's attributes, yielding whenever the buffer must be emptied.

        They may be names, and numbers in the buffer's dense block. Errors count sequences from
        `first`. `check_width` is told how many columns the tokens have, if that must always be the
        same.
        """
        raise NotImplementedError

    def patterns(self, width: int, check_width: Callable[[int], None]) -> Patterns:
        """Return the patterns for raw tokens with this many columns."""
        raise NotImplementedError

    def with_layout(self, layout: FileLayout) -> "FeatureExtractor":
        """Return a copy with a layout that differs only in what it says of raw text."""
        changed = copy.copy(self)
        changed.layout, changed.spec = layout, self.spec | layout.spec
        return changed


def layout_of(extractor: FeatureExtractor | None) -> FileLayout | None:
    """Return how raw tokens were read in training, or None for a model that takes attributes."""
    return None if extractor is None else extractor.layout


class PatternExtractor(FeatureExtractor):
    """A feature extractor that applies `Patterns` to tokens, each a row of text cells."""

    layout: FileLayout

    def fill(
        self, X: Any, buffer: NameBuffer, first: int, check_width: Callable[[int], None]
    ) -> Iterator[None]:
        for table in [X] if isinstance(X, Table) else tables_of(X, first):
            patterns = self.patterns(table.width, check_width) if len(table.spans) else Patterns([])
            steps, source = patterns.fill(table, buffer), self.block_source
            if source is not None:
                buffer.block = source.block
                steps = _with_rows(steps, source.rows(table), buffer)
            yield from steps


def _with_rows(steps: Iterator[None], rows: Array, buffer: NameBuffer) -> Iterator[None]:
    """Pass on the steps that write a table's names, and give each token written its row."""
    first = buffer.n_tokens
    for is_last in chain((False for _ in steps), [True]):
        last = buffer.n_tokens
        buffer.rows(last)[first:last], rows = rows[: last - first], rows[last - first :]
        if not is_last:
            yield
            first = buffer.n_tokens
