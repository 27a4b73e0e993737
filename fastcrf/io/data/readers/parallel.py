"""A sequence per line, with its labels after a tab, on the next line or in another file."""

import functools
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, islice, zip_longest
from typing import NamedTuple

from fastcrf.core.text_files import Block, read_blocks
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.parallel import AFTER_A_TAB, ELSEWHERE, ON_THE_NEXT_LINE
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import BLANKS, Row, words_of
from fastcrf.io.data.readers.batch import Added, Batch

_BATCH_LINES = 1024
_SAMPLE_LINES = 200
_RUN_FLAWS, _RUN_PAIRS = 3, 6  # so many flaws among so many pairs are a run
_OUT_OF_STEP = "the words and the labels fall out of step here; add a line that is missing"


class _Pair(NamedTuple):
    line: int
    words: Row
    labels: Row | None  # None if the file has none


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    lines = (line for block in blocks for line in block.lines() if line[1].strip(BLANKS))
    pairs: Iterator[_Pair]
    if layout.delimiter == AFTER_A_TAB:
        pairs = (_between_tabs(number, line, layout) for number, line in lines)
    elif layout.delimiter == ON_THE_NEXT_LINE:
        pairs = (_Pair(n, words_of(line), words_of(next(lines, (0, ""))[1])) for n, line in lines)
        pairs = _in_step(pairs, request)
    else:
        pairs = (_Pair(number, words_of(line), None) for number, line in lines)
    return _batches(pairs, layout, request)


def _between_tabs(number: int, line: str, layout: Layout) -> _Pair:
    cells = line.strip(BLANKS).split("\t", layout.width - 1) + [""] * layout.width
    return _Pair(number, words_of(cells[layout.inputs[0]]), words_of(cells[layout.label or 0]))


def _in_step(pairs: Iterator[_Pair], request: Request) -> Iterator[_Pair]:
    """Refuse a run of flaws. After a missing line, pairs of equal length would pass as sound."""
    flawed = deque[tuple[int, int]](maxlen=_RUN_FLAWS)  # of each: its number, and its line
    for number, pair in enumerate(pairs):
        if len(pair.words) != len(pair.labels or ()):
            flawed.append((number, pair.line))
            if len(flawed) == _RUN_FLAWS and number - flawed[0][0] < _RUN_PAIRS:
                raise request.error(flawed[0][1], _OUT_OF_STEP)
        yield pair


def read_files(paths: tuple[str, str], request: Request) -> Iterator[Batch]:
    def rows(path: str) -> Iterator[Row]:
        blocks = read_blocks(path, request.encoding)
        return (words_of(line) for block in blocks for _, line in block.lines())

    def pairs() -> Iterator[_Pair]:
        for number, (words, labels) in enumerate(zip_longest(*map(rows, paths)), 1):
            if None in (words, labels) and (words or labels):
                ended = paths[labels is None]
                raise request.error(number, f"{ended} has ended; give both files as many lines")
            yield _Pair(number, words or [], labels or [])

    head = [len(row) for row in islice(rows(paths[0]), _SAMPLE_LINES)]
    sequences = _in_step((pair for pair in pairs() if pair.words or pair.labels), request)
    if set(head) == {0, 1}:  # a token per line, and a blank line after each sequence
        sequences = _joined(pairs(), request)
    return _batches(sequences, Layout("parallel", ELSEWHERE, titles=paths), request)


def _joined(pairs: Iterator[_Pair], request: Request) -> Iterator[_Pair]:
    for is_filled, run in groupby(pairs, lambda pair: bool(pair.words or pair.labels)):
        if is_filled:
            rows = list(run)
            if lone := next((row for row in rows if not (row.words and row.labels)), None):
                raise request.error(lone.line, _OUT_OF_STEP)
            words = [word for row in rows for word in row.words]
            yield _Pair(rows[0].line, words, [label for row in rows for label in row.labels or ()])


def _batches(pairs: Iterator[_Pair], layout: Layout, request: Request) -> Iterator[Batch]:
    sound = (pair for pair in pairs if _is_sound(pair, request))
    while held := list(islice(sound, 1 if request.is_live else _BATCH_LINES)):
        cells = [word.encode() for pair in held for word in pair.words]
        table = table_of(cells, 1, [len(pair.words) for pair in held])
        labels = [label for pair in held for label in pair.labels or ()]
        gold = number_labels(labels) if request.labelled and labels else None
        lines = [pair.line for pair in held for _ in pair.words]
        yield Batch(layout, table, gold, lines, functools.partial(_write, held))


def _is_sound(pair: _Pair, request: Request) -> bool:
    request.check_length(len(pair.words), pair.line)
    if not request.labelled or pair.labels is None or len(pair.labels) == len(pair.words):
        return True
    counts = f"there are {len(pair.words)} words and {len(pair.labels)} labels"
    request.reject(pair.line, f"{counts}; give each word one label")
    return False


def _write(pairs: list[_Pair], added: Added) -> bytes:
    """Write each sequence's words, any labels that it had, and what is added, between tabs."""
    rows, lines = added.per_token(), []
    for _, words, labels in pairs:
        more = zip(*islice(rows, len(words)), strict=True)
        lines.append("\t".join(map(" ".join, filter(None, (words, labels, *more)))) + "\n")
    return "".join(lines).encode()
