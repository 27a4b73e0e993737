"""Leaves out the columns that would harm a model: constants, offsets, ids and other gold labels."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fastcrf.core.spelling import PLAIN
from fastcrf.io.data.layout.evidence import FILLERS, Evidence
from fastcrf.io.data.layout.request import Request, Unsettled

_LEAST_ROWS = 10  # fewer say too little
_POSITION = re.compile(r"(\d{1,18}(?:\.\d+)?)(?:[-:,]\d+)?")  # 17, 17.5, or the range 17-21
# A chunker's output, as in CoNLL-2003, is a feature though it marks spans.
_CHUNK_KINDS = re.compile(r"[NVP][PC]|AD[JV]P|SBAR|PRT|CONJP|INTJ|LST|UCP")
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
    labels = None if roles.label is None else columns[roles.label]
    held = {c: what for c in roles.inputs if (what := _non_feature(columns[c], labels))}
    kept = [column for column in roles.inputs if column not in held]
    first = roles.inputs[0]
    if held.get(first) != "offsets" or not kept or columns[kept[0]].has_labels:
        held.pop(first, None)  # these are the words, unless offsets stand before them
    rivals = [column for column in held if held[column] == OTHER_LABELS]
    if rivals and roles.label is not None and not is_label_sure:
        names = (repr(titles[c]) if titles else str(c) for c in sorted([*rivals, roles.label]))
        raise Unsettled(
            f"several columns hold span labels; choose {' or '.join(names)} with --label-column. "
            "The others are then left out, unless --columns names them as inputs"
        )
    inputs = tuple(column for column in roles.inputs if column not in held)
    return roles._replace(inputs=inputs, left_out=tuple(held.items()))


def _non_feature(column: Evidence, labels: Evidence | None) -> str | None:
    """Say what a column holds if that is no feature."""
    n_rows = len(column.cells)
    if len(column.values) == 1:
        is_placeholder = n_rows > 1 and column.values <= {*FILLERS, "-X-"}
        return "one value" if is_placeholder or n_rows >= _LEAST_ROWS else None
    if _rises(column):
        return "offsets"
    if n_rows >= _LEAST_ROWS and column.names_sequences:
        return "ids"
    if labels is None:
        return None
    if n_rows >= _LEAST_ROWS and _repeats(column, labels):
        return "the labels again"
    return OTHER_LABELS if labels.marks_spans and _holds_gold_spans(column) else None


def _rises(column: Evidence) -> bool:
    """Say if these are offsets or times. A token's number in its sequence may be a feature."""
    if not all(map(_POSITION.fullmatch, column.values)):
        return False
    runs = [[float(re.split("[-:,]", cell)[0]) for cell in run] for run in column.runs]
    steps = [after - before for run in runs for before, after in pairwise(run)]
    is_count = all(step == 1 for step in steps) and all(run[0] <= 1 for run in runs)
    return len(steps) >= 4 and 20 * sum(step <= 0 for step in steps) <= len(steps) and not is_count


def _repeats(column: Evidence, labels: Evidence) -> bool:
    """Say if a column has the labels themselves, their kinds, or a number for each."""
    pairs = set(zip(column.cells, labels.cells, strict=True))
    if all(cell == label or label[1:] in (f"-{cell}", f"_{cell}") for cell, label in pairs):
        return True
    is_one_to_one = len(pairs) == len(column.values) == len(labels.values) > 2
    return is_one_to_one and labels.marks_spans and all(map(str.isdecimal, column.values))


def _holds_gold_spans(column: Evidence) -> bool:
    """Letters without kinds and without O, such as B, M, E and S, place characters in words."""
    if column.span_label_fraction < 0.9:
        return False
    if not column.has_kinds:
        return {"O", "B"} <= column.values
    kinds = {tag.kind for value in column.values if (tag := PLAIN.tag(value)) and tag.kind}
    return not kinds or 2 * sum(bool(_CHUNK_KINDS.fullmatch(kind)) for kind in kinds) < len(kinds)
