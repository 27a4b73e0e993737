"""A sample of a file's column, and what its title and its values look like."""

import functools
import re
from collections.abc import Sequence
from itertools import pairwise

from fastcrf.core.spelling import NO_KIND, OUTSIDE, PART_OF_SPEECH, PLAIN, Spelling, spelling_of

# What files put in a cell that has no value.
FILLERS = frozenset("_-?*")

# The usual titles of each kind of column, in order of preference. They are written as keys: in
# lower case and without punctuation, as `key_of` returns them.
TOKENS = ("word", "token", "words", "tokens", "form", "text")
LABELS = ("label", "labels", "nertag", "nertags", "tag", "tags", "ner", "entity", "bio", "iob")
LABELS_OR_IDS = (
    *(*LABELS, "nerlabels", "biotags"),
    *("labelid", "nertagid", "tagid", "labelids", "tagids", "labelidx", "tagidx"),
)
FEATURES = ("pos", "postag", "postags", "upos", "xpos", "lemma", "chunk", "chunktag", "chunktags")
NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "annotator", "annotatorid")
INDICES = re.compile(r"|unnamed0|index|(s|doc|document|token|word|label|tag|nertag)?(id|idx)")

_CHUNKS = {"NP", "NC"}  # kinds that only a chunker writes

_ROW_NUMBER = re.compile(r"(?:\d{1,9}-)?(\d{1,9})(?:\.0)?")


def key_of(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).lower()


def first_of(wanted: Sequence[str], keys: Sequence[str]) -> int | None:
    """Return the index in `keys` of the first of `wanted` that is there, or None."""
    return next((keys.index(key) for key in wanted if key in keys), None)


def has_span_kind(cell: str) -> bool:
    """Say if a cell is a span label with a kind, such as B-PER or PER-I. Words rarely are."""
    tag = PLAIN.tag(cell) or Spelling(suffixed=True).tag(cell)
    return tag is not None and tag.kind not in ("", NO_KIND)


def is_tag(cell: str) -> bool:
    """Say if a cell is a span label or a usual part of speech."""
    return (
        PLAIN.tag(cell) is not None or has_span_kind(cell) or bool(PART_OF_SPEECH.fullmatch(cell))
    )


class Column:
    """The cells in each of the first sequences, which are called runs."""

    def __init__(self, runs: Sequence[Sequence[str]], title: str = "") -> None:
        self.runs, self.title, self.key = runs, title, key_of(title)
        self.cells = [cell for run in runs for cell in run]
        self.values = set(self.cells)

    def _fraction_in(self, values: set[str]) -> float:
        return sum(map(values.__contains__, self.cells)) / max(len(self.cells), 1)

    @functools.cached_property
    def span_label_fraction(self) -> float:
        """The fraction of cells that are span labels. Typos may keep a label column below 1."""
        if len(self.values) > 20 and not any(map(has_span_kind, self.values)):
            return 0
        spelling = spelling_of(self.values)
        tags = {value: spelling.tag(value) for value in self.values}
        if spelling.outside != "O" and not (self.has_kinds and self._is_usual(spelling.outside)):
            tags = {value: tag for value, tag in tags.items() if tag != OUTSIDE}
        return self._fraction_in({value for value, tag in tags.items() if tag})

    def _is_usual(self, value: str) -> bool:
        return len(value) == 1 or self.cells.count(value) > 1

    @property
    def has_kinds(self) -> bool:
        return any(map(has_span_kind, self.values))

    @property
    def marks_spans(self) -> bool:
        return self.span_label_fraction >= 0.5

    @property
    def holds_entities(self) -> bool:
        """Say if these are span labels that a user would learn, and not take as an input.

        Syntactic chunks are not. Nor are bare B, M, E and S, which place a character in its word.
        """
        if self.span_label_fraction < 0.9:
            return False
        if not self.has_kinds:
            return {"O", "B"} <= self.values
        return not any(tag and tag.kind in _CHUNKS for tag in map(PLAIN.tag, self.values))

    @property
    def has_parts_of_speech(self) -> bool:
        named = {value for value in self.values if PART_OF_SPEECH.fullmatch(value)}
        marks = {value for value in self.values if not any(map(str.isalnum, value))} - FILLERS
        return bool(named) and self._fraction_in(named) >= 0.6 * (1 - self._fraction_in(marks))

    @property
    def has_labels(self) -> bool:
        return self.marks_spans or self.has_parts_of_speech

    @property
    def is_filler(self) -> bool:
        return self._fraction_in(self.values & {*FILLERS, ""}) >= 0.5

    @property
    def has_words(self) -> bool:
        """Say if there are too many values for labels."""
        return len(self.cells) >= 100 and 3 * len(self.values) > len(self.cells)

    @property
    def is_numeric(self) -> bool:
        """Say if at least 90% of the cells look like row numbers, in any order."""
        return (
            self._fraction_in({value for value in self.values if _ROW_NUMBER.fullmatch(value)})
            >= 0.9
        )

    @property
    def counts_rows(self) -> bool:
        """Say if the cells count from 0 or 1 in each sequence, or on through the file."""
        last = None
        for run in self.runs:
            matches = list(map(_ROW_NUMBER.fullmatch, run))
            numbers = [int(match[1]) for match in matches if match]
            if len(numbers) < len(run) or any(b != a + 1 for a, b in pairwise(numbers)):
                return False
            if numbers[0] > 1 and last is not None and numbers[0] != last + 1:
                return False
            last = numbers[-1]
        return True

    @property
    def is_constant_in_sequences(self) -> bool:
        return all(len(set(run)) == 1 for run in self.runs)

    @property
    def names_sequences(self) -> bool:
        """Say if each of several sequences has a numbered name of its own."""
        return (
            sum(len(run) > 1 for run in self.runs) > 1
            and self.is_constant_in_sequences
            and len(self.values) == len(self.runs)
            and all(any(map(str.isdigit, value)) for value in self.values)
        )


def columns_of(
    runs: Sequence[Sequence[Sequence[str]]], width: int, titles: Sequence[str] = ()
) -> list[Column]:
    """Turn sequences of rows, each with at least `width` cells, into columns."""
    by_column = [list(zip(*run, strict=False)) for run in runs if run]
    return [
        Column([run[c] for run in by_column], titles[c] if titles else "") for c in range(width)
    ]
