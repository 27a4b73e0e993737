"""Recognises lines of words whose labels are after a tab, on the next line or in another file."""

import os
import re
from collections.abc import Sequence
from itertools import islice

from fastcrf.core.text_files import read_blocks
from fastcrf.io.data.layout.evidence import Evidence, is_tag
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import BLANKS, Row, words_of

# The `delimiter` of such a layout says where the labels are.
AFTER_A_TAB, ON_THE_NEXT_LINE, ELSEWHERE = "\t", "\n", ""

_SAMPLE_LINES = 200
# The parts in which the names of a file of words and of its file of labels usually differ.
_NAME_PARTS = [
    ("in", "out"),
    ("src", "tgt"),
    ("source", "target"),
    *(
        (words, labels)
        for words in ("words", "tokens", "sentences", "text")
        for labels in ("tags", "labels")
    ),
]


def parallel_layout(lines: Sequence[str], request: Request) -> Layout | None:
    """Return the layout if the lines are so. Under --format parallel, words alone will do."""
    filled = [line.strip(BLANKS) for line in lines if line.strip(BLANKS)][:_SAMPLE_LINES]
    rows = list(map(words_of, filled))
    if not request.columns and 10 * sum(line.count("\t") == 1 for line in filled) > 9 * len(rows):
        words, labels = ([words_of(line.partition("\t")[at]) for line in filled] for at in (0, 2))
        if request.format or _are_parallel(words, labels):
            return Layout("parallel", AFTER_A_TAB)
    has_enough = len(rows) > 2 or len(rows[0]) > 3  # not just a header and one row
    if has_enough and _are_parallel(rows[::2], rows[1::2]) and _has_lines_of_tags(rows):
        return Layout("parallel", ON_THE_NEXT_LINE)
    return Layout("parallel", ELSEWHERE) if request.format else None


def _are_aligned(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if most rows have a label for each word. The others are flaws."""
    n_alike = sum(len(a) == len(b) for a, b in zip(words, labels, strict=False))
    return n_alike > 0 and n_alike >= (0.5 if Evidence(labels).has_labels else 0.8) * len(labels)


def _are_parallel(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if there are as many labels as words in each row, and several in many."""
    if not _are_aligned(words, labels) or 3 * sum(len(row) > 1 for row in labels) < len(labels):
        return False
    # In "word POS<TAB>chunk label", every row would have two of each.
    evidence, is_even = Evidence(labels), len(set(map(len, labels))) == 1
    if is_even and _column(words, -1).has_labels:
        return False
    return evidence.has_labels or not (is_even or evidence.has_words)


def _has_lines_of_tags(rows: Sequence[Row]) -> bool:
    """Tell alternating lines from columns: even their first cells are labels, and no others are."""
    words, labels = ([cell for row in rows[start::2] for cell in row] for start in (0, 1))
    starts = [row[0] for row in rows[1::2]]
    return (
        10 * sum(map(is_tag, starts)) >= 7 * len(starts)
        and 10 * sum(map(is_tag, labels)) >= 7 * len(labels)
        and 4 * sum(map(is_tag, words)) < len(words)
    )


def parallel_files(path: str, encoding: str | None) -> tuple[str, str] | None:
    """Return the file of words and the file of labels, if `path` is one of such a pair."""
    folder, name = os.path.split(path)
    for parts in _NAME_PARTS:
        for side in (0, 1):
            other = re.sub(rf"(?<![a-z]){parts[side]}(?![a-z])", parts[1 - side], name)
            if other != name and os.path.isfile(other := os.path.join(folder, other)):
                pair = (other, path) if side else (path, other)
                if os.path.isfile(path) and _hold_words_and_labels(pair, encoding):
                    return pair
    return None


def _hold_words_and_labels(paths: tuple[str, str], encoding: str | None) -> bool:
    try:
        words, labels = (_first_rows(path, encoding) for path in paths)
    except ValueError:  # the other file may be anything
        return False
    # Two files of columns could be aligned too, but then the first would end in labels.
    if not (words and labels) or words == labels or _column(words, -1).has_labels:
        return False
    if max(map(len, labels)) > 1 and _column(labels, 0).has_labels:
        return Evidence(labels).has_labels  # even if a missing line has put them out of step
    evidence, is_varied = Evidence(labels), len(set(map(len, labels))) > 1
    are_labels = _column(labels, 0).has_labels or (is_varied and not evidence.has_words)
    return are_labels and _are_aligned(words, labels)


def _column(rows: Sequence[Row], place: int) -> Evidence:
    return Evidence([[row[place] for row in rows if row]])


def _first_rows(path: str, encoding: str | None) -> list[Row]:
    rows = (words_of(line) for block in read_blocks(path, encoding) for _, line in block.lines())
    return list(islice(filter(None, rows), _SAMPLE_LINES))
