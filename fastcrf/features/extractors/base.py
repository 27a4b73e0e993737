"""A feature extractor makes attributes out of raw tokens, and is stored with the model."""

import copy
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.extractors import tokeniser
from fastcrf.features.extractors.patterns import Patterns
from fastcrf.features.extractors.token_table import Table, tables_of
from fastcrf.features.sources.base import FeatureSource

# The keys of a spec that hold its `FileLayout`.
_LAYOUT_KEYS = ("n_inputs", "label_column", "reading")
_LEAST_AGREEMENT = 0.9  # CoNLL's English and Spanish have 0.95 or more
_SINCE_VERSION_3 = {"agreement": None, "retokenised_at": None, "is_ragged": False}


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
    layout: "FileLayout | None" = None  # if it takes raw tokens, each a row of text cells

    @property
    def definition(self) -> dict[str, Any]:
        """The part of the spec that decides the attributes."""
        own = {key: value for key, value in self.spec.items() if key not in _LAYOUT_KEYS}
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

    def with_layout(self, layout: "FileLayout") -> "FeatureExtractor":
        """Return a copy with a layout that differs only in what it says of the tokeniser."""
        changed = copy.copy(self)
        changed.layout, changed.spec = layout, self.spec | layout.spec
        return changed


def layout_of(extractor: FeatureExtractor | None) -> "FileLayout | None":
    """Return how raw tokens were read in training, or None for a model that takes attributes."""
    return None if extractor is None else extractor.layout


class FileLayout(NamedTuple):
    """How the training file was read, if there was one, for reading others like it.

    Version 1 has the first two fields alone. Its inputs are all columns but the label's, in order.
    Version 2 lacks the last three.
    """

    n_inputs: int | None = None  # how many columns features are made from
    label_column: int | str | None = None  # if it was chosen, or is not CoNLL's last
    version: int = 3
    width: int | None = None  # of a CoNLL file
    columns: tuple[int, ...] = ()  # where the inputs stood in it
    is_numbered: bool = False  # did its first column count rows?
    titles: tuple[str, ...] = ()  # of the inputs, if the file had any
    label_title: str | None = None  # of joined columns: their titles or numbers, between commas
    label_names: tuple[str, ...] = ()  # of integer labels
    tokeniser: int = tokeniser.ORDINARY  # the version that cuts raw text
    agreement: float | None = None  # the share of the training tokens that it would cut just so
    # If the tokens were cut anew by it: the characters that counted as blanks inside them.
    retokenised_at: str | None = None
    is_ragged: bool = False  # did rows differ in length, with the label last?

    @property
    def suits_raw_text(self) -> bool:
        """Say if the tokeniser cuts text much as the training tokens were cut, if that is known."""
        return self.agreement is None or self.agreement >= _LEAST_AGREEMENT

    @property
    def label_place(self) -> int | None:
        """The label's column number in a template. With titles, it comes after the inputs."""
        if isinstance(self.label_column, int):
            return self.label_column
        return self.width - 1 if self.width else self.n_inputs

    @property
    def spec(self) -> dict[str, Any]:
        fields = {k: list(v) if isinstance(v, tuple) else v for k, v in self._asdict().items()}
        first = {key: fields.pop(key) for key in _LAYOUT_KEYS[:2]}
        if self.version == 2:
            fields = {key: value for key, value in fields.items() if key not in _SINCE_VERSION_3}
        return first if self.version == 1 else first | {"reading": fields}

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "FileLayout | None":
        """Return the layout that an extractor stores, or None if this release does not know it."""
        layout = cls(spec["n_inputs"], spec["label_column"])
        if (reading := spec.get("reading")) is None:
            return layout._replace(version=1)
        match _SINCE_VERSION_3 | reading:
            case {
                "version": 2 | 3 as version,
                "width": int() | None as width,
                "columns": list(columns),
                "is_numbered": bool(is_numbered),
                "titles": list(titles),
                "label_title": str() | None as label_title,
                "label_names": list(label_names),
                "tokeniser": tokeniser.ORDINARY | tokeniser.FINE as tokeniser_version,
                "agreement": float() | None as agreement,
                "retokenised_at": str() | None as retokenised_at,
                "is_ragged": bool(is_ragged),
            } if (
                all(isinstance(text, str) for text in (*titles, *label_names))
                and all(isinstance(c, int) and 0 <= c < (width or 0) for c in columns)
                and bool(width) == bool(columns)
            ):
                return layout._replace(
                    version=version,
                    width=width,
                    columns=tuple(columns),
                    is_numbered=is_numbered,
                    titles=tuple(titles),
                    label_title=label_title,
                    label_names=tuple(label_names),
                    tokeniser=tokeniser_version,
                    agreement=agreement,
                    retokenised_at=retokenised_at,
                    is_ragged=is_ragged,
                )
        return None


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
