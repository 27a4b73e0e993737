"""A sequence per line, with its labels after a tab, on the next line or in another file."""

import functools
from collections import deque
from collections.abc import Iterator
from itertools import groupby, islice, zip_longest
from typing import NamedTuple

from fastcrf.core.text_files import read_blocks
from fastcrf.features.extractors.file_layout import Roles
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Added, Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats.parallel_shape import between_tabs, has_labels_on_next_lines
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.roles import choose_roles
from fastcrf.io.data.layout.rows import BLANKS, Row, words_of

_BATCH_LINES = 1024
_SAMPLE_LINES = 200
_RUN_FLAWS, _RUN_PAIRS = 3, 6  # so many flaws among so many pairs are a run
_OUT_OF_STEP = "the words and the labels fall out of step here; add a line that is missing"


class _Pair(NamedTuple):
    line: int
    words: Row
    labels: Row | None  # None if the file has none


def sign(file: DataFile) -> Sign:
    lines, request = file.filled_lines, file.request
    if file.header or not lines:
        return Sign.NONE
    has_tabs = (not request.columns or request.stored.format == "parallel") and between_tabs(
        lines, request
    )
    return Sign.SURE if has_tabs or has_labels_on_next_lines(lines) else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    request, layout = file.request, Layout(details=("between blanks",))
    if file.source.labels:
        return _read_files((file.source.path, file.source.labels), request)
    lines = (line for block in file.blocks() for line in block.lines() if line[1].strip(BLANKS))
    pairs: Iterator[_Pair]
    if sample := between_tabs(file.filled_lines, request):
        layout = choose_roles(sample, request)._replace(details=("with its labels after a tab",))
        if (
            len(layout.roles.inputs) > 1
            or layout.roles.labels[1:]
            or any(key for _, key in layout.roles.labels)
        ):
            raise Unsettled("parallel lines have one column of words, and one of labels")
        pairs = (_between_tabs(number, line, layout.roles) for number, line in lines)
    elif request.columns:
        raise Unsettled("--columns cannot choose among the inputs of the format parallel")
    elif has_labels_on_next_lines(file.filled_lines):
        pairs = (_Pair(n, words_of(line), words_of(next(lines, (0, ""))[1])) for n, line in lines)
        pairs, layout = _in_step(pairs, request), Layout(details=("with its labels on the next",))
    else:
        pairs = (_Pair(number, words_of(line), None) for number, line in lines)
    return _batches(pairs, layout, request)


def _between_tabs(number: int, line: str, roles: Roles) -> _Pair:
    cells = line.strip(BLANKS).split("\t", roles.width - 1) + [""] * roles.width
    labels = None if roles.label is None else words_of(cells[roles.label])
    return _Pair(number, words_of(cells[roles.inputs[0]]), labels)


def _in_step(pairs: Iterator[_Pair], request: Request) -> Iterator[_Pair]:
    """Refuse a run of flaws. After a missing line, pairs of equal length would pass as sound."""
    flawed = deque[tuple[int, int]](maxlen=_RUN_FLAWS)  # of each: its number, and its line
    for number, pair in enumerate(pairs):
        if len(pair.words) != len(pair.labels or ()):
            flawed.append((number, pair.line))
            if len(flawed) == _RUN_FLAWS and number - flawed[0][0] < _RUN_PAIRS:
                raise request.error(flawed[0][1], _OUT_OF_STEP)
        yield pair


def _read_files(paths: tuple[str, str], request: Request) -> Iterator[Batch]:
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
    return _batches(sequences, Layout(details=(f"with its labels in {paths[1]}",)), request)


def _joined(pairs: Iterator[_Pair], request: Request) -> Iterator[_Pair]:
    for is_filled, run in groupby(pairs, lambda pair: bool(pair.words or pair.labels)):
        if is_filled:
            words, labels, first = list[str](), list[str](), 0
            for row in run:
                if not (row.words and row.labels):
                    raise request.error(row.line, _OUT_OF_STEP)
                first = first or row.line
                words += row.words
                labels += row.labels
                request.check_length(len(words), first)
            yield _Pair(first, words, labels)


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
