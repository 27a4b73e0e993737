"""Recognises lines of words whose labels are after a tab, on the next line or in another file."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, islice

from fastcrf.core.text_files import read_blocks
from fastcrf.io.data.layout.evidence import Evidence, is_tag
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.rows import BLANKS, Row, words_of

# The `delimiter` of such a layout says where the labels are.
AFTER_A_TAB, ON_THE_NEXT_LINE, ELSEWHERE = "\t", "\n", ""

_SAMPLE_LINES, _MOST_COLUMNS = 200, 6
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
    """Return the layout if these are parallel lines. With --format, words alone will do."""
    filled = [line.strip(BLANKS) for line in lines if line.strip(BLANKS)][:_SAMPLE_LINES]
    rows = list(map(words_of, filled))
    if not request.columns and (layout := _between_tabs(filled, request)):
        return layout
    has_enough = len(rows) > 2 or len(rows[0]) > 3  # not just a header and one row
    if has_enough and _are_parallel(rows[::2], rows[1::2]) and _has_lines_of_tags(rows):
        return Layout("parallel", ON_THE_NEXT_LINE)
    return Layout("parallel", ELSEWHERE) if request.format else None


def _between_tabs(lines: Sequence[str], request: Request) -> Layout | None:
    """Find a column of words and a later one of their labels. Others may hold ids or intents."""
    rows = [line.split("\t") for line in lines]
    width, n_so_wide = Counter(map(len, rows)).most_common(1)[0]
    if not 2 <= width <= _MOST_COLUMNS or n_so_wide < 0.9 * len(rows):
        return None
    columns = [[words_of(row[c]) for row in rows if len(row) == width] for c in range(width)]
    pairs = [
        (w, c) for w, c in combinations(range(width), 2) if _are_parallel(columns[w], columns[c])
    ]
    if width > 2:  # a word and its lemma may both have blanks in them
        pairs = [pair for pair in pairs if Evidence(columns[pair[1]]).has_labels]
    if request.label_column is not None:
        pairs = [pair for pair in pairs if request.label_column in (pair[1], pair[1] - width)]
    pairs = pairs or [(0, 1)] * (width == 2 and request.format == "parallel")
    if len(options := sorted({str(label) for _, label in pairs})) > 1:
        raise Unsettled(f"the labels may be in column {' or '.join(options)}; see --label-column")
    if not pairs:
        return None
    return Layout("parallel", AFTER_A_TAB, width=width, inputs=pairs[0][:1], label=pairs[0][1])


def _are_aligned(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if most rows have a label for each word. The others are flaws."""
    n_alike = sum(len(a) == len(b) for a, b in zip(words, labels, strict=False))
    return n_alike > 0 and n_alike >= (0.5 if Evidence(labels).has_labels else 0.8) * len(labels)


def _are_parallel(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if there are as many labels as words in each row, and several in many."""
    if 3 * sum(len(row) > 1 for row in labels) < len(labels) or not _are_aligned(words, labels):
        return False
    # In "word POS<TAB>chunk label", every row would have two of each.
    evidence, has_one_length = Evidence(labels), len(set(map(len, labels))) == 1
    if has_one_length and _column(words, -1).has_labels:
        return False
    return evidence.has_labels or not (has_one_length or evidence.has_words)


def _has_lines_of_tags(rows: Sequence[Row]) -> bool:
    """Say if every second line has labels from its first cell on, and the others have few."""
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
    if not (words and labels) or words == labels:
        return False
    # In a file of columns, one end of each row has labels and the other has none.
    if any(_column(words, end).has_labels for end in (0, -1)):
        return False
    has_tags = [_column(labels, end).has_labels for end in (0, -1)]
    if max(map(len, labels)) == 1:  # a label per line, and not a list of the labels' names
        return has_tags[0] and len(words) == len(labels) and _are_aligned(words, labels)
    if any(has_tags):
        return all(has_tags)  # even if a missing line has put the files out of step
    is_varied = len(set(map(len, labels))) > 1
    return is_varied and not Evidence(labels).has_words and _are_aligned(words, labels)


def _column(rows: Sequence[Row], place: int) -> Evidence:
    return Evidence([[row[place] for row in rows if row]])


def _first_rows(path: str, encoding: str | None) -> list[Row]:
    rows = (words_of(line) for block in read_blocks(path, encoding) for _, line in block.lines())
    return list(islice(filter(None, rows), _SAMPLE_LINES))
