"""Completes the roles by the evidence: the columns' titles, what they hold, and their order.

Columns that number the rows are ruled out. The label is the first of these that there is:

1. a column whose title says so,
2. the format's usual one,
3. in a table, the first column if it alone holds span labels, the one that does if only notes
   follow, and otherwise the last. Among keys, which have no order, the one that looks like labels.

The other columns are inputs, but for notes.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fastcrf.core.columns import (
    FEATURES,
    FILLERS,
    INDICES,
    LABELS,
    LABELS_OR_IDS,
    NOTES,
    Column,
    is_tag,
)
from fastcrf.core.spelling import have_spans
from fastcrf.features.extractors.file_layout import Field, Roles
from fastcrf.io.data.layout.request import Layout, Option, Request, Unsettled
from fastcrf.io.data.layout.sample import Sample

_LABEL_WORDS = re.compile("tag|label|^ner|entit|slot")  # in a key


class _Label(NamedTuple):
    column: int | None
    rivals: Sequence[int] = ()  # that could have been taken instead
    is_before_notes: bool = False  # are the columns after it no inputs?


def by_evidence(
    sample: Sample,
    request: Request,
    inputs: tuple[int, ...],
    labels: tuple[Field, ...] | None,
    keeps_all: bool = False,
) -> Layout:
    """Choose the inputs if none are given, and the labels if they are None.

    With `keeps_all`, row numbers and notes are inputs too.
    """
    taken = [field.column for field in labels or ()]
    places = [c for c in range(sample.width) if c not in sample.ids]
    if sample.titles:
        places = [c for c in places if not INDICES.fullmatch(sample.columns[c].key)]
    first = places[:1]
    if not keeps_all:
        places = _without_numbers_and_notes(sample, places, inputs, taken)
    is_numbered = not sample.titles and places[:1] != first
    word = inputs[0] if inputs else sample.word
    if labels is None:
        label = _label(sample, request, places, inputs or [word] * (word is not None), is_numbered)
        labels = () if label.column is None else (Field(label.column),)
        if request.nested and label.column is not None and _has_spans(sample.columns[label.column]):
            levels = [
                c for c in places if c not in (word, *inputs) and _is_a_level(sample.columns[c])
            ]
            labels, label = (
                tuple(map(Field, sorted({label.column, *levels}))),
                label._replace(rivals=()),
            )
        taken = [field.column for field in labels]
    else:
        follows_words = is_numbered and len(taken) == 1 and taken[0] > places[0]
        label = _Label(None, (), follows_words and sample.columns[taken[0]].marks_spans)
    if not inputs:
        rest = [
            c
            for c in places
            if c not in (*taken, word) and not (label.is_before_notes and c > taken[0])
        ]
        inputs = tuple(rest if word is None else [word, *rest])[
            : None if sample.has_further_inputs else 1
        ]
        if not inputs or (word is None and not sample.is_ordered):
            raise _no_words(sample)
    roles = Roles(sample.format, sample.width, sample.titles, inputs, labels, is_numbered)
    doubts = [
        f"{sample.name_of(taken[0])} was taken for the labels; for {sample.name_of(rival)}, "
        f"pass --label-column {sample.flag_for(rival)}"
        for rival in label.rivals
    ]
    return Layout(roles, doubts=tuple(doubts) if request.labelled else ())


def _is_a_level(column: Column) -> bool:
    """Say if a column may have one level of nested spans. The inner ones are often empty."""
    has_runs = "O" in column.values and not column.marks_spans and _has_spans(column)
    return column.holds_entities or has_runs or column.values == {"O"}


def _has_spans(column: Column) -> bool:
    return column.marks_spans or (have_spans(column.values) and not column.has_words)


def _no_words(sample: Sample) -> Unsettled:
    options = (Option({"columns": (title,)}) for title in sample.titles[:20])
    return Unsettled(
        f'nothing is called "tokens", "words" or "text" among: {", ".join(sample.titles[:20])}',
        *options,
    )


def _without_numbers_and_notes(
    sample: Sample, places: list[int], inputs: Sequence[int], labels: Sequence[int]
) -> list[int]:
    columns, word = sample.columns, sample.word
    while len(places) > 2 and columns[places[-1]].key in NOTES:
        places = places[:-1]
    if word is not None or not (sample.is_ordered and places):
        return [
            c
            for c in places
            if c >= (word or 0) or not (sample.is_ordered and columns[c].counts_rows)
        ]
    if inputs:
        return places[inputs[0] > places[0] and columns[places[0]].counts_rows :]
    return places if places[0] in labels else places[_n_numbering(sample, places) :]


def _n_numbering(sample: Sample, places: Sequence[int]) -> int:
    """Count the first columns that number documents, sequences and rows."""
    if len(places) < 3:
        return 0
    first, second, *_ = columns = [sample.columns[c] for c in places]
    is_unclear = False
    for number, (column, after) in enumerate(pairwise(columns[:-1])):
        if (
            column.counts_rows
            and len(first.cells) > len(first.runs)
            and not after.has_parts_of_speech
        ):
            return number + 1
        is_unclear = is_unclear or (number == 0 and column.counts_rows)
        if is_unclear or not column.is_constant_in_sequences:
            break
    if first.names_sequences and not (is_unclear or second.has_parts_of_speech):
        return 1
    if first.is_numeric and not second.has_labels and any(map(str.isalpha, second.values)):
        steps = [b - a for a, b in pairwise(float(c) for c in first.cells if c.isdecimal())]
        is_unclear = is_unclear or min(steps, default=0) >= 0 or 2 * steps.count(1) >= len(steps)
    if is_unclear:
        names = tuple(map(sample.flag_for, places[:2]))
        raise Unsettled(
            f"column {places[0]} may number the rows or sequences, or hold the words",
            Option({"columns": names[1:]}, "for numbers"),
            Option({"columns": names}, "for words"),
        )
    return 0


def _label(
    sample: Sample,
    request: Request,
    places: list[int],
    inputs: Sequence[int | None],
    is_numbered: bool,
) -> _Label:
    columns = sample.columns
    if not sample.is_ordered and not inputs:
        return _Label(None)
    fitting = [c for c in range(sample.width) if c not in (*sample.ids, *inputs)]
    places = [c for c in places if c in fitting]
    if (label := _by_title(sample, fitting)) is None:
        if sample.usual_label is not None:
            if sample.usual_label in inputs:
                name = sample.name_of(sample.usual_label)
                raise Unsettled(f"{name} is an input, so name the labels with --label-column")
            label = _Label(sample.usual_label)
        elif not sample.is_ordered:
            return _among_keys(sample, request, places)
        elif len(places) <= (not inputs) or (inputs and not (request.labelled or sample.titles)):
            return _Label(None)
        elif not inputs and _is_label_first(sample, places):
            label = _Label(places[0])
        else:
            label = _near_the_end(sample, request, places[not inputs :], is_numbered)
            if not (
                request.columns
                or request.trained
                or request.nested
                or request.template_columns is not None
            ):
                _refuse_rivals(sample, label, places[not inputs :])
    if request.template_columns is not None or request.trained:  # which may use them as inputs
        return label
    rivals = [*label.rivals, *_other_entities(columns, label, places)]
    return label._replace(rivals=list(dict.fromkeys(rivals)))


def _other_entities(columns: Sequence[Column], label: _Label, places: Sequence[int]) -> list[int]:
    own = columns[label.column or 0]
    return [c for c in places if columns[c].holds_entities and columns[c].cells != own.cells]


def _refuse_rivals(sample: Sample, label: _Label, places: Sequence[int]) -> None:
    rivals = _other_entities(sample.columns, label, places)
    if rivals and label.column is not None and sample.columns[label.column].marks_spans:
        names = " or ".join(map(sample.name_of, sorted([*rivals, label.column])))
        raise Unsettled(
            f"several columns hold span labels; choose {names} with --label-column. "
            "The others are then left out, unless --columns names them as inputs. "
            "--nested learns them all"
        )


def _by_title(sample: Sample, places: Sequence[int]) -> _Label | None:
    columns = sample.columns
    titled = [c for c in places if columns[c].key in LABELS_OR_IDS]
    titled = [c for c in titled if not any(_numbers(columns[c], columns[k]) for k in titled)]

    def is_an_input(tag: int) -> bool:
        """A "tag" before other labels is a part of speech, or a chunk."""
        own = columns[tag]
        return own.key in ("tag", "tags") and any(
            columns[c].marks_spans + (c in titled and columns[c].key in LABELS) > own.marks_spans
            for c in places
            if c > tag and (c in titled or (sample.is_ordered and columns[c].key in FEATURES))
        )

    ranked = sorted(titled, key=lambda c: (is_an_input(c), LABELS_OR_IDS.index(columns[c].key)))
    if not ranked or is_an_input(ranked[0]):
        return None
    has_spans = columns[ranked[0]].marks_spans
    rivals = [c for c in ranked[1:] if not (has_spans and columns[c].has_parts_of_speech)]
    return _Label(ranked[0], [c for c in rivals if columns[c].cells != columns[ranked[0]].cells])


def _numbers(ids: Column, names: Column) -> bool:
    """Say if one column has a number for each value of the other."""
    is_one_to_one = (
        len(set(zip(ids.cells, names.cells, strict=False))) == len(ids.values) == len(names.values)
    )
    return is_one_to_one and ids.is_numeric and not names.is_numeric


def _among_keys(sample: Sample, request: Request, places: Sequence[int]) -> _Label:
    columns = sample.columns
    likely = [
        c
        for c in places
        if _LABEL_WORDS.search(columns[c].key)
        or (columns[c].cells and all(map(is_tag, columns[c].values)))
        or (len(places) == 1 and columns[c].key in FEATURES)
    ]
    if len(likely) > 1 and request.labelled:
        names = " or ".join(map(sample.name_of, likely))
        raise Unsettled(f"the labels may be under {names}", *sample.as_labels(likely))
    return _Label(likely[0] if likely else None)


def _is_label_first(sample: Sample, places: Sequence[int]) -> bool:
    """Say if the labels are in the first column and not the last. Refuse if that is unclear."""
    first, last = sample.columns[places[0]], sample.columns[places[-1]]
    is_tags = first.span_label_fraction >= 0.9
    if is_tags and first.has_kinds and not (last.has_kinds and last.marks_spans):
        return True
    if last.marks_spans:  # letters such as B and S may be tokens, as in a text cut into characters
        are_no_letters = first.has_kinds or last.span_label_fraction < 1 or "O" in first.values
        is_as_good = is_tags and first.has_kinds >= last.has_kinds and first.cells != last.cells
        may_be = (is_as_good and are_no_letters) or (
            first.has_parts_of_speech and not last.has_kinds
        )
    elif is_tags:
        may_be = "O" in first.values or len(last.values) > len(first.values)
    else:
        has_few_values = 8 * len(first.values) < len(first.cells)
        has_names = first.has_parts_of_speech or (
            all(map(str.isupper, first.values))
            and max(map(len, first.values)) > 1
            and len(first.values) <= len(last.values)
            and not all(map(str.isupper, last.values))
        )
        may_be = (last.has_words and has_few_values) or (has_names and not last.has_parts_of_speech)
    if may_be:
        raise Unsettled(
            f"the labels may be in column {places[0]} or in the last",
            *sample.as_labels([places[0], places[-1]]),
        )
    return False


def _near_the_end(
    sample: Sample, request: Request, places: Sequence[int], is_numbered: bool
) -> _Label:
    """Choose the last column, unless it looks like notes that follow the labels."""
    columns, last = sample.columns, sample.columns[places[-1]]
    spans = [c for c in places if columns[c].marks_spans and columns[c].key not in FEATURES]
    if len(places) == 1 or last.marks_spans or (request.allows_unknown and last.values & FILLERS):
        return _Label(places[-1])
    if len(spans) == 1 and not last.has_parts_of_speech:
        is_one_note = len(last.values) == 1 and len(last.cells) > 1 and last.values != {"0"}
        is_set_off = any(columns[c].is_filler for c in places[:-1] if c > spans[0])
        if is_numbered or is_set_off or (is_one_note and columns[spans[0]].has_kinds):
            rivals = places[-1:] if sample.titles and not (is_one_note or last.is_filler) else ()
            return _Label(spans[0], rivals, is_before_notes=True)
        if sample.titles and last.is_filler:
            return _Label(spans[0], places[-1:], is_before_notes=True)
    if is_numbered:  # as in treebanks, whose last columns may be anything
        is_unclear = bool(spans) or any(columns[c].is_filler for c in places)
    else:  # letters such as B and S say little
        is_unclear = any(columns[c].has_kinds or "O" in columns[c].values for c in spans)
    if is_unclear and not sample.titles:
        options = sample.as_labels([*spans, places[-1]])
        raise Unsettled("it is not clear which column holds the labels", *options)
    return _Label(places[-1], spans if is_unclear else ())
