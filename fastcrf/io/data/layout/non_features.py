"""Leaves out the columns that would harm a model: constants, offsets, ids and other gold labels."""

import re
from collections.abc import Sequence
from itertools import chain, pairwise, product
from typing import NamedTuple

from fastcrf.core.spelling import PLAIN
from fastcrf.io.data.layout.evidence import FILLERS, Evidence
from fastcrf.io.data.layout.request import Request, Unsettled

_LEAST_ROWS = 10  # fewer say too little
_POSITION = re.compile(r"(\d{1,18}(?:\.\d+)?)(?:[-:,]\d+)?")  # 17, 17.5, or the range 17-21
_NOUN_PHRASES = {"NP", "NC"}  # kinds that only a chunker writes
OTHER_LABELS = "other labels"


class Roles(NamedTuple):
    inputs: tuple[int, ...]  # the word's column first
    label: int | None
    is_numbered: bool = False  # does the first column count rows or sequences?
    left_out: tuple[tuple[int, str], ...] = ()  # columns that are no features, and what they hold


def without_non_features(
    roles: Roles,
    columns: Sequence[Evidence],
    request: Request,
    is_label_sure: bool,
    titles: Sequence[str] = (),
) -> Roles:
    """Judge the inputs by what they hold. Raise Unsettled if one may be the label instead."""
    if request.has_template or len(roles.inputs) < 2:
        return roles
    inputs_seen = [columns[c] for c in roles.inputs]
    labels = None if roles.label is None else columns[roles.label]
    left_out = {
        c: what for c in roles.inputs if (what := _non_feature(columns[c], labels, inputs_seen))
    }
    kept = [column for column in roles.inputs if column not in left_out]
    first = roles.inputs[0]
    later = [column for column in kept if column != first and not columns[column].has_labels]
    if later and _names_documents(columns[first]):
        left_out[first] = "ids"
    elif not (later and left_out.get(first) == "offsets"):
        left_out.pop(first, None)  # these are the words, which are always kept
    rivals = [column for column in left_out if left_out[column] == OTHER_LABELS]
    if rivals and roles.label is not None and not is_label_sure:
        names = (repr(titles[c]) if titles else str(c) for c in sorted([*rivals, roles.label]))
        raise Unsettled(
            f"several columns hold span labels; choose {' or '.join(names)} with --label-column. "
            "The others are then left out, unless --columns names them as inputs"
        )
    inputs = tuple(column for column in roles.inputs if column not in left_out)
    return roles._replace(inputs=inputs, left_out=tuple(left_out.items()))


def _names_documents(column: Evidence) -> bool:
    """Say if no sequence has two values here, though most have several rows."""
    n_rows = len(column.cells)
    return n_rows >= max(_LEAST_ROWS, 2 * len(column.runs)) and column.is_constant_in_sequences


def _non_feature(column: Evidence, labels: Evidence | None, inputs: list[Evidence]) -> str | None:
    """Say what a column holds if that is no feature."""
    n_rows = len(column.cells)
    if len(column.values) == 1:
        is_placeholder = n_rows > 1 and column.values <= {*FILLERS, "-X-"}
        return "one value" if is_placeholder or n_rows >= _LEAST_ROWS else None
    if _holds_offsets(column, inputs):
        return "offsets"
    if n_rows >= _LEAST_ROWS and column.names_sequences:
        return "ids"
    if labels is None:
        return None
    if n_rows >= _LEAST_ROWS and _repeats(column, labels):
        return "the labels again"
    return OTHER_LABELS if labels.marks_spans and _holds_gold_spans(column) else None


def _holds_offsets(column: Evidence, inputs: list[Evidence]) -> bool:
    """Say if numbers rise through the whole sample, as times do, or by the words' lengths."""
    if not all(map(_POSITION.fullmatch, column.values)):
        return False
    runs = [[float(re.split("[-:,]", cell)[0]) for cell in run] for run in column.runs]
    steps = [after - before for run in runs for before, after in pairwise(run)]
    if len(steps) < 4 or (set(steps) == {1} and all(run[0] <= 1 for run in runs)):
        return False  # a token's number in its sequence may be a feature
    if all(before < after for before, after in pairwise(chain.from_iterable(runs))):
        return True
    # Starts rise by the length of the word before, and ends by that of the word after.
    for words, part in product(inputs, (slice(-1), slice(1, None))):
        passed = [word for run in words.runs for word in run[part]]
        fits = (
            len(w) <= step <= len(w.encode()) + 1 for w, step in zip(passed, steps, strict=True)
        )
        if words is not column and sum(fits) >= 0.8 * len(steps):
            return True
    return False


def _repeats(column: Evidence, labels: Evidence) -> bool:
    """Say if a column has the labels themselves, their kinds, or a number for each."""
    pairs = set(zip(column.cells, labels.cells, strict=True))
    if all(cell == label or label[1:] in (f"-{cell}", f"_{cell}") for cell, label in pairs):
        return True
    is_one_to_one = len(pairs) == len(column.values) == len(labels.values) > 2
    return is_one_to_one and labels.marks_spans and all(map(str.isdecimal, column.values))


def _holds_gold_spans(column: Evidence) -> bool:
    """Say if a column holds span labels that would give the answer away.

    Syntactic chunks do not count. Nor do bare B, M, E and S, which place a character in its word.
    """
    if column.span_label_fraction < 0.9:
        return False
    if not column.has_kinds:
        return {"O", "B"} <= column.values
    return not any((tag := PLAIN.tag(cell)) and tag.kind in _NOUN_PHRASES for cell in column.values)
