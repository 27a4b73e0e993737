"""CoNLL columns: a token per line, and a blank line after each sequence."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import Table, names_of, padded_text
from fastcrf.features.labels import Labels
from fastcrf.io.data.layout.comments import is_comment
from fastcrf.io.data.layout.request import RAW_TEXT_HINT, Layout, Request
from fastcrf.io.data.layout.rows import DOCUMENT_MARKS, conll_cells
from fastcrf.io.data.readers.batch import (
    Added,
    Batch,
    labels_in,
    note_varying_constants,
    whole_sequences,
)
from fastcrf.kernels.text.cells import CELL_SLACK, Lines, join_rows, split_lines

_DOCUMENT_START = np.frombuffer(DOCUMENT_MARKS[0].encode(), np.uint8)
_HASH, _NEWLINE = b"#\n"


class _Cells(NamedTuple):
    """A block, cut into cells."""

    data: bytes
    text: Array  # the same, for kernels
    spans: Array  # (cells, 2)
    firsts: Array  # per line: its first cell
    counts: Array  # per line: its number of cells, or 0 if it is no token

    def line(self, number: int) -> tuple[int, bytes]:
        """Return where a line that is not blank starts, and the line."""
        inside = self.spans[self.firsts[number], 0]
        start = self.data.rfind(b"\n", 0, inside) + 1
        return start, self.data[start : self.data.index(b"\n", inside)]


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    for block in whole_sequences(blocks, request):
        cells = _split(block.data, bool(layout.delimiter))
        # Skip the header and all above it.
        cells.counts[: max(layout.header + 1 - block.first_line, 0)] = 0
        _drop_marks(cells, layout)
        comments = _take_comments(cells, layout) if b"#" in block.data else {}
        rows = np.flatnonzero(cells.counts)
        if len(rows) == 0 and not comments:
            continue
        lines, starts = block.first_line + rows, _starts_of_sequences(rows)
        if len(rows):
            longest = np.diff(starts).argmax()
            request.check_length(np.diff(starts)[longest], lines[starts[longest]])
        spans, faults = _spans_of_rows(cells, rows, layout)
        if faults:
            is_kept = _rejecting(faults, lines, starts, layout, request)
            rows, lines, spans = rows[is_kept], lines[is_kept], spans[is_kept]
            starts = _starts_of_sequences(rows)
        table = Table(cells.text, spans, starts)
        labels = None
        if layout.joined and request.labelled:
            labels = labels_in(functools.partial(_column, table), lines, layout, request)
        elif layout.label is not None and request.labelled:
            classes, ids = table.distinct(layout.label)
            labels = Labels(tuple(classes), ids)
        whole = _whole_lines(table, cells, rows) if layout.is_ragged else table
        places = np.searchsorted(rows, list(comments))
        write = functools.partial(_write, whole, places, list(comments.values()))
        batch = Batch(layout, table.select(layout.inputs), labels, lines, write)
        note_varying_constants(batch.notes, layout, table, lines)
        yield batch


def _column(table: Table, column: int) -> list[str]:
    values, ids = table.distinct(column)
    return [values[k] for k in ids.tolist()]


def _starts_of_sequences(rows: Array) -> Array:
    """A sequence starts wherever a token's line does not directly follow another's."""
    return np.flatnonzero(np.diff(rows, prepend=-2, append=-2) != 1)[: len(rows) + 1]


def _split(data: bytes, only_tabs: bool) -> _Cells:
    text = padded_text(data)
    out = Lines(np.empty(data.count(b"\n"), np.int64), np.empty((len(data) // 2 + 1, 2), np.int64))
    split_lines(text, len(data), only_tabs, out)
    counts = np.diff(out.ends, prepend=0)
    return _Cells(data, text, out.spans, out.ends - counts, counts)


def _drop_marks(cells: _Cells, layout: Layout) -> None:
    """Blank out -DOCSTART- lines, and the header where files were joined."""
    if _DOCUMENT_START.tobytes() in cells.data:
        filled = np.flatnonzero(cells.counts)
        heads = cells.text[
            cells.spans[cells.firsts[filled], :1] + int64_range(len(_DOCUMENT_START))
        ]
        cells.counts[filled[(heads == _DOCUMENT_START).all(axis=1)]] = 0
    header = f"\n{(layout.delimiter or ' ').join(layout.titles)}\n".encode()
    if layout.titles and header in (data := b"\n" + cells.data):
        cells.counts[[line == header[1:-1] for line in data.split(b"\n")[1:-1]]] = 0


def _take_comments(cells: _Cells, layout: Layout) -> dict[int, bytes]:
    """Blank out the comments, and return them by line."""
    filled, comments = np.flatnonzero(cells.counts), {}
    for number in filled[cells.text[cells.spans[cells.firsts[filled], 0]] == _HASH].tolist():
        line = cells.line(number)[1].strip()
        is_first = number == 0 or cells.counts[number - 1] == 0
        text = line.decode()
        if text.startswith(DOCUMENT_MARKS) or (is_first and is_comment(text, layout)):
            cells.counts[number], comments[number] = 0, line + b"\n"
    return comments


def _spans_of_rows(cells: _Cells, rows: Array, layout: Layout) -> tuple[Array, dict[int, int]]:
    """Return the (rows, width, 2) spans of the cells, and the rows of another width with that.

    A row that is short only because one of its cells is a space is split again in Python.
    """
    width, counts, faults = layout.width, cells.counts[rows], {}
    places = cells.firsts[rows, np.newaxis] + int64_range(width)
    if layout.has_label_last:
        places[:, -1] = cells.firsts[rows] + counts - 1
    spans = cells.spans.take(places, 0, mode="clip")
    for row in np.flatnonzero(counts < width if layout.is_ragged else counts != width).tolist():
        start, line = cells.line(rows[row])
        found = conll_cells(line.decode(), layout.delimiter, width)
        if len(found) != width:
            faults[row] = int(counts[row])
            continue
        for column, part in enumerate(line.split(b"\t")[:width]):  # one of them is a space
            cell = found[column].encode()
            spans[row, column] = start + part.index(cell), len(cell)
            start += len(part) + 1
    return spans, faults


def _rejecting(
    faults: dict[int, int], lines: Array, starts: Array, layout: Layout, request: Request
) -> Array:
    """Report the rows of another width. Return which rows are in sequences without any."""
    how = "tabs" if layout.delimiter else "spaces or tabs"
    sequences = np.searchsorted(starts, list(faults), side="right") - 1
    for (row, count), sequence in zip(faults.items(), sequences.tolist(), strict=True):
        request.reject(
            lines[row],
            f"this row has {count} columns, and others have {layout.width}; "
            f"give each token one line, with {how} between its columns"
            + ("" if request.labelled else f"; {RAW_TEXT_HINT}"),
            int(lines[starts[sequence]]),
        )
    return np.repeat(~np.isin(int64_range(len(starts) - 1), sequences), np.diff(starts))


def _whole_lines(table: Table, cells: _Cells, rows: Array) -> Table:
    """Return a table whose only column is the whole row, for writing ragged rows back."""
    starts = table.spans[:, 0, 0]
    ends = cells.spans[cells.firsts[rows] + cells.counts[rows] - 1].sum(axis=1)
    return table._replace(spans=np.column_stack((starts, ends - starts))[:, np.newaxis])


def _write(table: Table, places: Array, comments: list[bytes], added: Added) -> bytes:
    """Return the rows with more columns, between tabs, and each comment before its row."""
    endings = names_of([("\t".join(row) + "\n").encode() for row in added.rows])
    size = table.spans[..., 1].sum() + table.spans.size + np.diff(endings.starts)[added.ids].sum()
    out = np.empty(size + len(table.starts) + CELL_SLACK, np.uint8)
    out = out[: join_rows(*table, endings, added.ids.astype(np.int64), out)]
    if not comments:
        return out.tobytes()
    line_starts = np.append(0, np.flatnonzero(out == _NEWLINE) + 1)
    n_blank_lines = np.searchsorted(table.starts, places, side="right") - 1
    cuts, data = [0, *line_starts[places + n_blank_lines].tolist(), len(out)], out.tobytes()
    parts = zip(cuts, cuts[1:], [*comments, b""], strict=False)
    return b"".join(data[start:end] + comment for start, end, comment in parts)
