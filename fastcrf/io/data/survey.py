"""Says what was understood of some files, and what in them is suspect."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from fastcrf.core.spans import SCHEMES, allows, fits
from fastcrf.core.spelling import OUTSIDE, bare, mostly_span_labels, odd_labels, spelling_of
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.labels import Labels
from fastcrf.features.sources.coverage import Coverage
from fastcrf.io.data.layout.request import Layout
from fastcrf.io.data.readers.batch import Batch

_FIRST_TOKENS = 8
_MOST_NAMED = 5  # of each kind of suspect label
_MANY_LABELS = 200  # beyond which pairs of labels are not looked at
_BOUND = ()  # stands before and after each sequence, and equals no label

_FORMAT_NAMES = {
    "conll": "CoNLL columns",
    "conllu": "CoNLL-U",
    "crfsuite": "CRFsuite's attributes",
    "csv": "CSV with a token per row",
    "inline": "a sequence per line, with the label after each word",
    "jsonl": "JSON with a list of tokens per record",
    "lists": "CSV with a sequence per row",
    "offsets": "text with spans as offsets, cut into tokens and labelled in BIO",
    "text": "raw text, a sequence per line",
}
_DELIMITER_NAMES = {"": "blanks", "\t": "tabs"}


class _Tally(Counter[Any]):
    """A Counter that also keeps the file and line where each key first occurred."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[Any, str] = {}

    def __reduce__(self) -> Any:  # Counter's own would lose the places
        return _Tally, (), vars(self), None, iter(self.items())

    def extend(self, later: _Tally) -> None:
        self.update(later)
        self.places = later.places | self.places


class Survey:
    """Collects counts from the batches that are read, to summarise them and warn of mistakes.

    `is_partial` says that labels may be unknown, so that many "_" labels are no cause for a
    warning.
    """

    def __init__(self, is_partial: bool = False) -> None:
        self._is_partial = is_partial
        self._layouts: dict[str, Layout] = {}
        self._first_tokens: list[str] = []
        self._n_sequences = self.n_tokens = self._longest = 0
        self._labels, self._transitions, self._notes = _Tally(), _Tally(), _Tally()
        self.coverage = Coverage()

    def add_notes(self, name: str, batch: Batch) -> None:
        for note, lines in batch.notes.items():
            self._notes[note] += len(lines)
            self._notes.places.setdefault(note, f"{name}, line {lines[0]}")

    def add(self, name: str, batch: Batch) -> None:
        self.add_notes(name, batch)
        self._layouts.setdefault(name, batch.layout)
        starts = batch.starts
        self._n_sequences += len(starts) - 1
        if len(batch.lines) == 0:
            return
        self.n_tokens += len(batch.lines)
        self._longest = max(self._longest, int(np.diff(starts).max()))
        self._first_tokens = self._first_tokens or _first_tokens(batch)
        if batch.labels is not None:
            self._add_labels(name, batch, batch.labels)

    def extend(self, later: Survey) -> None:
        """Add a survey of data that follows."""
        self._layouts |= {
            name: layout for name, layout in later._layouts.items() if name not in self._layouts
        }
        self._first_tokens = self._first_tokens or later._first_tokens
        self._n_sequences += later._n_sequences
        self.n_tokens += later.n_tokens
        self._longest = max(self._longest, later._longest)
        self._labels.extend(later._labels)
        self._transitions.extend(later._transitions)
        self._notes.extend(later._notes)
        self.coverage.extend(later.coverage)

    def _add_labels(self, name: str, batch: Batch, labels: Labels) -> None:
        entries = [*labels.entries(), _BOUND]
        n = len(entries)
        # Negative ids count from the end of `labels.entries()`, and bincount cannot take them.
        ids = labels.ids if labels.ids.min() >= 0 else labels.ids % (n - 1)
        counts = np.bincount(ids).tolist()
        new = [j for j, count in enumerate(counts) if count and entries[j] not in self._labels]
        self._labels.update({entries[j]: count for j, count in enumerate(counts) if count})
        if len(self._labels) > _MANY_LABELS:
            return
        for j in new:
            self._labels.places[entries[j]] = f"{name}, line {batch.lines[(ids == j).argmax()]}"
        if not mostly_span_labels(self._labels):
            return
        # Count the transitions, coded as previous * n + next. Number n - 1 is _BOUND.
        starts = batch.starts
        filled = np.diff(starts) > 0
        before, lasts = np.append(0, ids[:-1]), starts[1:][filled] - 1
        before[starts[:-1][filled]] = n - 1
        codes = np.concatenate((before * n + ids, ids[lasts] * n + n - 1))
        counted = np.bincount(codes)
        for code in np.flatnonzero(counted).tolist():
            pair = entries[code // n], entries[code % n]
            if pair not in self._transitions:
                at = int((codes == code).argmax())
                token = at if at < len(ids) else lasts[at - len(ids)]
                self._transitions.places[pair] = f"{name}, line {batch.lines[token]}"
            self._transitions[pair] += int(counted[code])

    def summary(self) -> list[str]:
        """Return the lines that show how the files were read."""
        by_description: dict[tuple[str, ...], list[str]] = {}
        for name, layout in self._layouts.items():
            by_description.setdefault(tuple(_described(layout)), []).append(name)
        lines = []
        for (format, *roles), names in by_description.items():
            more = f" and {len(names) - 1} more" if len(names) > 1 else ""
            lines += [f"{names[0]}{more}: {format}", *roles]
        counts = f"{_counted(self._n_sequences, 'sequence')}, {_counted(self.n_tokens, 'token')}"
        labels = _counted(len(self._labels), "label") if self._labels else "no labels"
        return [
            *lines,
            f"  starts   {' '.join(self._first_tokens)}",
            f"  in all   {counts}, {labels}",
            *(f"  {line}" for line in self.coverage.lines()),
        ]

    def label_counts(self) -> list[tuple[Any, int]]:
        return self._labels.most_common()

    def suspects(self) -> list[str]:
        """Return a warning for each thing that looks wrong."""
        names = list(self._layouts)
        files = f"{names[0]}, ..." if len(names) > 1 else "".join(names)
        return [
            *(f"{files}: {doubt}" for doubt in self._layout_warnings()),
            *self._mistyped_labels(),
            *self._illegal_transitions(),
            *self.notes(),
        ]

    def notes(self) -> list[str]:
        """Return what the readers left out or changed."""
        places = self._notes.places
        return [f"{places[note]}: {note} ({n:,} in all)" for note, n in self._notes.items()]

    def warn(self, stacklevel: int = 1) -> None:
        for suspect in self.suspects():
            warnings.warn(suspect, stacklevel=stacklevel + 1)
        self.coverage.warn()

    def _layout_warnings(self) -> Iterator[str]:
        labels, n_tokens = self._labels, self.n_tokens
        if len(labels) == 1 and n_tokens >= 3:
            yield f"there is only one label, {next(iter(labels))!r}; see --label-column"
        if self._longest == 1 and n_tokens >= 3:
            yield "every sequence has only one token; see how they are set apart, and --format"
        n_once = sum(count == 1 for count in labels.values())
        are_many = n_once >= 20 and 2 * n_once > len(labels) and 10 * len(labels) > n_tokens
        if (are_many or len(labels) > 1000) and not mostly_span_labels(labels):
            some = ", ".join(map(repr, list(labels)[:3]))
            yield f"the {len(labels):,} labels look like words, such as {some}; see --label-column"
        is_outside = mostly_span_labels(labels) and spelling_of(labels).outside == "_"
        if 10 * labels["_"] > n_tokens and len(labels) > 1 and not (is_outside or self._is_partial):
            yield (
                f"{labels['_']:,} of {n_tokens:,} labels are '_', which counts as a label; "
                "if they are not known, pass --partial"
            )

    def _mistyped_labels(self) -> Iterator[str]:
        """Name the labels that mark no spans among those that do, and likely typos of others."""
        counts, places = self._labels, self._labels.places
        if len(counts) > _MANY_LABELS:
            return
        named = [label for label in counts if isinstance(label, (str, int))]
        intended = {}
        for pair in combinations(named, 2):
            rare, usual = pair if counts[pair[0]] < counts[pair[1]] else pair[::-1]
            if _is_typo_of(str(rare), str(usual), counts[rare], counts[usual]):
                intended[rare] = usual
        odd = odd_labels(named)
        for label in list(dict.fromkeys([*odd, *intended]))[:_MOST_NAMED]:
            what = "marks no span, unlike the others" if label in odd else "is rare"
            suggestion = f"; is it {intended[label]!r}?" if label in intended else ""
            count = _counted(counts[label], "token")
            yield f"{places[label]}: the label {label!r} ({count}) {what}{suggestion}"

    def _illegal_transitions(self) -> Iterator[str]:
        """Name the transitions that break the scheme that fits the labels best."""
        if not self._transitions or len(self._labels) > _MANY_LABELS:
            return
        spelling = spelling_of(self._labels)
        tags = {label: tag for label in self._labels if (tag := spelling.tag(label))}
        schemes = [s for s in SCHEMES if all(fits(label, s, spelling) for label in tags)]
        tags[_BOUND] = OUTSIDE
        pairs = [step for step in self._transitions if step[0] in tags and step[1] in tags]
        broken = {
            scheme: [(a, b) for a, b in pairs if not allows(tags[a], tags[b], scheme)]
            for scheme in sorted(schemes, key=lambda scheme: scheme.endswith("1"))
        }
        totals = {
            scheme: sum(self._transitions[step] for step in illegal)
            for scheme, illegal in broken.items()
        }
        if totals and totals[scheme := min(totals, key=totals.__getitem__)]:
            before, label = broken[scheme][0]
            step = f"{label!r} follows {before!r}"
            if _BOUND in (before, label):
                step = f"{label!r} starts" if before == _BOUND else f"{before!r} ends"
                step += " a sequence"
            place = self._transitions.places[before, label]
            yield (
                f"{place}: {step}, an illegal transition in {scheme} "
                f"({totals[scheme]:,} in all); --relabel {scheme} mends them"
            )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _is_typo_of(rare: str, usual: str, n_rare: int, n_usual: int) -> bool:
    """Say if a rare label looks like a misspelling of a more frequent one."""
    if bare(rare) == bare(usual):
        return bool(bare(rare)) and (2 * n_rare <= n_usual or n_rare == 1) and len(rare) > 1
    if {rare, usual} in ({"O", "0"}, {"O", "o"}):
        return True
    if n_usual < 10 * n_rare or n_rare > 3 or min(len(rare), len(usual)) < 4:
        return False
    if rare[1:] == usual[1:] or (rare[:-1] == usual[:-1] and rare[-2] in "-_"):
        return False  # two roles of one kind
    rare_parts, usual_parts = (
        {text[:k] + text[k + 1 :] for k in range(len(text) + 1)} for text in (rare, usual)
    )
    return bool(rare_parts & usual_parts)  # one letter is added, changed or moved


def _first_tokens(batch: Batch) -> list[str]:
    n, X = min(_FIRST_TOKENS, len(batch.lines)), batch.X
    if isinstance(X, Table):
        cells = X.spans[:n].tolist()
        words = [
            "|".join(X.text[at : at + size].tobytes().decode()[:30] for at, size in row[:4])
            for row in cells
        ]
    else:
        tokens = [token for sequence in X[:n] for token in sequence][:3]
        words = [
            "{" + ", ".join([*map(repr, list(token)[:3]), "..."][: len(token)]) + "}"
            for token in tokens
        ]
    if batch.labels is None:
        return words
    entries = batch.labels.entries()
    return [
        f"{word}/{label_text(entries[j])}" for word, j in zip(words, batch.labels.ids, strict=False)
    ]


def label_text(entry: Any) -> str:
    if isinstance(entry, frozenset):
        return "|".join(sorted(map(str, entry)))
    return "?" if entry is None else str(entry)


def _described(layout: Layout) -> Iterator[str]:
    parts = [_FORMAT_NAMES[layout.format]]
    if layout.format in ("conll", "csv", "lists", "inline") and (layout.width != 1):
        parts.append(f"split at {_DELIMITER_NAMES.get(layout.delimiter, repr(layout.delimiter))}")
    if layout.header:
        parts.append(f"a header on line {layout.header}")
    if layout.has_comments:
        parts.append("comments")
    yield ", ".join(parts)
    if not layout.inputs:
        return
    used = {*layout.inputs, *layout.sequence_ids, layout.label}
    roles = {
        "words": layout.inputs[:1],
        "inputs": layout.inputs[1:],
        "labels": [] if layout.label is None else [layout.label],
        "ids": layout.sequence_ids,
        "unused": [c for c in range(layout.width) if c not in used and layout.format != "conllu"],
    }
    for role, columns in roles.items():
        if columns:
            more = f" and {len(columns) - 8} more" if len(columns) > 8 else ""
            yield f"  {role:9}{', '.join(map(layout.column_name, columns[:8]))}{more}"
