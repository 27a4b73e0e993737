"""Recognises lines of words whose labels are after a tab, on the next line or in another file."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, permutations

from fastcrf.core.columns import Column, is_tag
from fastcrf.core.text_files import read_blocks
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.layout.rows import BLANKS, Row, words_of
from fastcrf.io.data.layout.sample import Sample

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


def between_tabs(lines: Sequence[str], request: Request) -> Sample | None:
    """Return the columns, if one has words and another their labels. Others may hold intents."""
    rows = [line.strip(BLANKS).split("\t") for line in lines[:_SAMPLE_LINES]]
    width, n_so_wide = Counter(map(len, rows)).most_common(1)[0]
    if not 2 <= width <= _MOST_COLUMNS or n_so_wide < 0.9 * len(rows):
        return None
    cells = [[words_of(row[c]) for row in rows if len(row) == width] for c in range(width)]
    columns, aligned = list(map(Column, cells)), set[int]()
    for word, label in permutations(range(width), 2):
        # A word and its lemma may both have blanks in them.
        is_plain = width == 2 and word < label
        if (is_plain or columns[label].has_labels) and _are_parallel(cells[word], cells[label]):
            aligned |= {word, label}
    if width == 2 and request.format == "parallel":
        aligned = {0, 1}
    others = [c for c in range(width) if c not in aligned]
    return Sample("parallel", columns, others, has_further_inputs=False) if aligned else None


def has_labels_on_next_lines(lines: Sequence[str]) -> bool:
    rows = list(map(words_of, lines[:_SAMPLE_LINES]))
    has_enough = len(rows) > 2 or len(rows[0]) > 3  # not just a header and one row
    return has_enough and _are_parallel(rows[::2], rows[1::2]) and _has_lines_of_tags(rows)


def _are_aligned(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if most rows have a label for each word. The others are flaws."""
    n_alike = sum(len(a) == len(b) for a, b in zip(words, labels, strict=False))
    return n_alike > 0 and n_alike >= (0.5 if Column(labels).has_labels else 0.8) * len(labels)


def _are_parallel(words: Sequence[Row], labels: Sequence[Row]) -> bool:
    """Say if there are as many labels as words in each row, and several in many."""
    if 3 * sum(len(row) > 1 for row in labels) < len(labels) or not _are_aligned(words, labels):
        return False
    # In "word POS<TAB>chunk label", every row would have two of each.
    evidence, has_one_length = Column(labels), len(set(map(len, labels))) == 1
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
    return is_varied and not Column(labels).has_words and _are_aligned(words, labels)


def _column(rows: Sequence[Row], place: int) -> Column:
    return Column([[row[place] for row in rows if row]])


def _first_rows(path: str, encoding: str | None) -> list[Row]:
    rows = (words_of(line) for block in read_blocks(path, encoding) for _, line in block.lines())
    return list(islice(filter(None, rows), _SAMPLE_LINES))
