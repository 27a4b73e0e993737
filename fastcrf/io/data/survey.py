"""Says what was understood of some files, and what in them is suspect."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from fastcrf.core.columns import is_tag
from fastcrf.core.spans import SCHEMES, allowed_steps, fits
from fastcrf.core.spelling import bare, mostly_span_labels, odd_labels, spelling_of
from fastcrf.features.labels import Labels
from fastcrf.features.sources.coverage import Coverage
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.description import described, first_tokens
from fastcrf.io.data.layout.request import MOST_FLAWS_SHOWN, Layout

_MOST_NAMED = 5  # of each kind of suspect label
_MANY_LABELS = 200  # beyond which pairs of labels are not looked at
_BOUND = ()  # stands before and after each sequence, and equals no label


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
        self._doubts: dict[str, str] = {}  # each with the first file that it is about
        self._has_token_labels = False  # False if all labels were made from spans
        self._first_tokens: list[str] = []
        self._n_sequences = self.n_tokens = self._longest = 0
        self._labels, self._transitions, self._notes = _Tally(), _Tally(), _Tally()
        self.coverage = Coverage()
        self.flaws: list[str] = []  # the first few
        self.n_flaws = self.n_skipped = self.n_cut = 0  # sequences left out, and single rows
        self.remarks: list[str] = []  # further lines for the summary

    def add_notes(self, batch: Batch) -> None:
        for doubt in batch.layout.doubts:
            self._doubts.setdefault(doubt, batch.name)
        self._add_flaws([flaw.message for flaw in batch.flaws], len(batch.flaws))
        self.n_skipped += len({flaw.sequence for flaw in batch.flaws if not flaw.is_one_row})
        self.n_cut += sum(flaw.is_one_row for flaw in batch.flaws)
        for note, lines in batch.notes.items():
            self._notes[note] += len(lines)
            self._notes.places.setdefault(note, f"{batch.name}, line {lines[0]}")

    def _add_flaws(self, messages: list[str], count: int) -> None:
        self.flaws += messages[: MOST_FLAWS_SHOWN - len(self.flaws)]
        self.n_flaws += count

    def add(self, batch: Batch) -> None:
        self.add_notes(batch)
        name, starts = batch.name, batch.starts
        self._n_sequences += len(starts) - 1
        if len(batch.lines) == 0:
            return
        self._layouts.setdefault(name, batch.layout)
        self._has_token_labels |= batch.texts is None
        self.n_tokens += len(batch.lines)
        self._longest = max(self._longest, int(np.diff(starts).max()))
        self._first_tokens = self._first_tokens or first_tokens(batch)
        if batch.labels is not None:
            self._add_labels(name, batch, batch.labels)

    def adopt_description(self, first: Survey) -> None:
        """Say how the files were read as `first` does, without taking over its counts."""
        self._layouts, self.remarks = dict(first._layouts), list(first.remarks)
        self._doubts = dict(first._doubts)

    def extend(self, later: Survey) -> None:
        """Add a survey of data that follows."""
        self._layouts |= {
            name: layout for name, layout in later._layouts.items() if name not in self._layouts
        }
        self._first_tokens = self._first_tokens or later._first_tokens
        self._n_sequences += later._n_sequences
        self.n_tokens += later.n_tokens
        self._has_token_labels |= later._has_token_labels
        self._longest = max(self._longest, later._longest)
        self._labels.extend(later._labels)
        self._transitions.extend(later._transitions)
        self._notes.extend(later._notes)
        self._add_flaws(later.flaws, later.n_flaws)
        self.n_skipped += later.n_skipped
        self.n_cut += later.n_cut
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
            by_description.setdefault(tuple(described(layout)), []).append(name)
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
            *(f"  {line}" for line in (*self.remarks, *self.coverage.lines())),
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
        """Return what the readers guessed, left out or changed."""
        places = self._notes.places
        return [
            *(f"{name}: {doubt}" for doubt, name in self._doubts.items()),
            *(f"{places[note]}: {note} ({n:,} in all)" for note, n in self._notes.items()),
        ]

    def skipped(self) -> list[str]:
        """Return a line that counts the sequences with flaws, if there were any."""
        counts = zip((self.n_skipped, self.n_cut), ("sequence", "row"), strict=True)
        count = " and ".join(_counted(n, noun) for n, noun in counts if n)
        return [f"skipped {count} with flaws; the first is {first}" for first in self.flaws[:1]]

    def refuse_if_all_skipped(self) -> None:
        if self.flaws and not self.n_tokens:
            raise ValueError(f"every sequence has a flaw; the first is {self.flaws[0]}")

    def refuse_if_no_spans(self) -> None:
        """Refuse to train on annotated texts in which no span was found."""
        if list(self._labels) == ["O"] and not self._has_token_labels:
            raise ValueError(
                f"{next(iter(self._layouts))}: no span was found in any text, so a model would "
                'learn nothing; a record has them as in {"text": "Nora", "label": [[0, 4, "PER"]]}'
            )

    def left_out_columns(self) -> list[str]:
        """Return a line for each column that was judged to be no feature."""
        found = {
            f"{layout.column_name(column)} holds {what}, so it is left out": name
            for name, layout in reversed(self._layouts.items())
            for column, what in layout.left_out
        }
        return [f"{name}: {line}; --columns can keep it" for line, name in found.items()]

    def warn(self, stacklevel: int = 1, has_shown_summary: bool = False) -> None:
        columns = [] if has_shown_summary else self.left_out_columns()
        for suspect in (*columns, *self.suspects(), *self.skipped()):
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
        for label in labels:
            if len(parts := re.split(r"[\s\x02]", str(label))) > 1 and all(map(is_tag, parts)):
                yield f"{str(label)[:40]!r} seems to be several labels; write a token on each line"
                break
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
        are_stacks = spelling_of(named).n_layers > 1  # of which many are rare, and nearly alike
        for pair in () if are_stacks else combinations(named, 2):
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
        if not (self._transitions and self._has_token_labels) or len(self._labels) > _MANY_LABELS:
            return
        spelling = spelling_of(self._labels)
        labels = [label for label in self._labels if spelling.tag(label)]
        schemes = [s for s in SCHEMES if all(fits(label, s, spelling) for label in labels)]
        places = {label: number for number, label in enumerate([*labels, _BOUND])}
        pairs = [step for step in self._transitions if step[0] in places and step[1] in places]
        broken = {}
        for scheme in sorted(schemes, key=lambda scheme: scheme.endswith("1")):
            allowed = allowed_steps(labels, scheme, spelling)
            broken[scheme] = [(a, b) for a, b in pairs if not allowed[places[a], places[b]]]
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
