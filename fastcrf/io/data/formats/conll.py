"""CoNLL columns: a token per line, and a blank line after each sequence."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.features.extractors.token_table import Table, names_of, padded_text
from fastcrf.features.labels import Labels
from fastcrf.io.data.batch import (
    Added,
    Batch,
    Notes,
    labels_in,
    note_varying_constants,
    whole_sequences,
)
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats.conll_shape import Shape, is_comment, shape_of
from fastcrf.io.data.layout.request import RAW_TEXT_HINT, Layout, Request
from fastcrf.io.data.layout.rows import (
    DOCUMENT_MARKS,
    SECTION_MARK,
    SECTION_NOTE,
    conll_cells,
    split_at,
)
from fastcrf.kernels.text.cells import CELL_SLACK, Lines, join_rows, split_lines

_DOCUMENT_START = np.frombuffer(DOCUMENT_MARKS[0].encode(), np.uint8)
_NEWLINE = ord("\n")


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

    def starting_with(self, mark: str) -> Iterator[tuple[int, bytes]]:
        """Yield the lines that start with a character, with their numbers."""
        if mark.encode() in self.data:
            filled = np.flatnonzero(self.counts)
            heads = self.text[self.spans[self.firsts[filled], 0]]
            for number in filled[heads == ord(mark)].tolist():
                yield number, self.line(number)[1].strip()


def sign(file: DataFile) -> Sign:
    return Sign.SURE if file.header else Sign.LIKELY


def read(file: DataFile) -> Iterator[Batch]:
    request, header = file.request, file.header
    shape = shape_of(file.lines, header if header and header.delimiter in "\t" else None, request)
    layout, roles = shape.layout._replace(details=tuple(_details(shape))), shape.layout.roles
    for block in whole_sequences(file.blocks(), request):
        cells, notes = _split(block.data, bool(shape.delimiter)), Notes()
        # Skip the header and all above it.
        cells.counts[: max(shape.header + 1 - block.first_line, 0)] = 0
        for number in _drop_marks(cells, shape):
            notes[SECTION_NOTE].append(block.first_line + number)
        comments = _take_comments(cells, shape)
        rows = np.flatnonzero(cells.counts)
        if len(rows) == 0 and not comments:
            continue
        lines, starts = block.first_line + rows, _starts_of_sequences(rows)
        if len(rows):
            longest = np.diff(starts).argmax()
            request.check_length(np.diff(starts)[longest], lines[starts[longest]])
        spans, faults = _spans_of_rows(cells, rows, shape)
        if faults:
            is_kept = _rejecting(faults, lines, starts, shape, file)
            rows, lines, spans = rows[is_kept], lines[is_kept], spans[is_kept]
            starts = _starts_of_sequences(rows)
        table = Table(cells.text, spans, starts)
        whole = _whole_lines(table, cells, rows) if shape.is_ragged else table
        places = np.searchsorted(rows, list(comments))
        write = functools.partial(_write, whole, places, list(comments.values()))
        note_varying_constants(notes, layout, table, lines)
        labels = _labels(table, lines, layout, request)
        yield Batch(layout, table.select(roles.inputs), labels, lines, write, notes=notes)


def _details(shape: Shape) -> Iterator[str]:
    if shape.layout.roles.width != 1:
        yield split_at(shape.delimiter)
    if shape.header:
        yield f"a header on line {shape.header}"
    if shape.has_comments or shape.has_semicolon_comments:
        yield "comments"


def _labels(table: Table, lines: Array, layout: Layout, request: Request) -> Labels | None:
    match layout.roles.labels:
        case [(column, "")] if request.labelled:  # the usual case, without a string per token
            classes, ids = table.distinct(column)
            return Labels(tuple(classes), ids)
    return labels_in(functools.partial(_column, table), lines, layout, request)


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


def _drop_marks(cells: _Cells, shape: Shape) -> list[int]:
    """Blank out -DOCSTART-, the header where files were joined, and tags, which are returned."""
    roles = shape.layout.roles
    if _DOCUMENT_START.tobytes() in cells.data:
        filled = np.flatnonzero(cells.counts)
        heads = cells.text[
            cells.spans[cells.firsts[filled], :1] + int64_range(len(_DOCUMENT_START))
        ]
        cells.counts[filled[(heads == _DOCUMENT_START).all(axis=1)]] = 0
    header = f"\n{(shape.delimiter or ' ').join(roles.titles)}\n".encode()
    if roles.titles and header in (data := b"\n" + cells.data):
        cells.counts[[line == header[1:-1] for line in data.split(b"\n")[1:-1]]] = 0
    starts = cells.starting_with("<") if roles.width > 1 else ()  # among words alone, it is one
    tags = [number for number, line in starts if SECTION_MARK.fullmatch(line.decode())]
    cells.counts[tags] = 0
    return tags


def _take_comments(cells: _Cells, shape: Shape) -> dict[int, bytes]:
    """Blank out the comments, and return them by line."""
    comments = {}
    for number, line in cells.starting_with(";") if shape.has_semicolon_comments else ():
        if (number == 0 or cells.counts[number - 1] == 0) and number - 1 not in comments:
            cells.counts[number], comments[number] = 0, line + b"\n"
    for number, line in cells.starting_with("#"):
        is_first, text = number == 0 or cells.counts[number - 1] == 0, line.decode()
        if text.startswith(DOCUMENT_MARKS) or (is_first and is_comment(text, shape)):
            cells.counts[number], comments[number] = 0, line + b"\n"
    return dict(sorted(comments.items()))


def _spans_of_rows(cells: _Cells, rows: Array, shape: Shape) -> tuple[Array, dict[int, int]]:
    """Return the (rows, width, 2) spans of the cells, and the rows of another width with that.

    A row that is short only because one of its cells is a space is split again in Python.
    """
    width, counts, faults = shape.layout.roles.width, cells.counts[rows], {}
    places = cells.firsts[rows, np.newaxis] + int64_range(width)
    if shape.layout.roles.has_label_last:
        places[:, -1] = cells.firsts[rows] + counts - 1
    spans = cells.spans.take(places, 0, mode="clip")
    for row in np.flatnonzero(counts < width if shape.is_ragged else counts != width).tolist():
        start, line = cells.line(rows[row])
        found = conll_cells(line.decode(), shape.delimiter, width)
        if len(found) != width:
            faults[row] = int(counts[row])
            continue
        for column, part in enumerate(line.split(b"\t")[:width]):  # one of them is a space
            cell = found[column].encode()
            spans[row, column] = start + part.index(cell), len(cell)
            start += len(part) + 1
    return spans, faults


def _rejecting(
    faults: dict[int, int], lines: Array, starts: Array, shape: Shape, file: DataFile
) -> Array:
    """Report the rows of another width. Return which rows are kept."""
    request, cuts = file.request, file.is_one_sequence and len(starts) == 2
    how = "tabs" if shape.delimiter else "spaces or tabs"
    sequences = np.searchsorted(starts, list(faults), side="right") - 1
    for (row, count), sequence in zip(faults.items(), sequences.tolist(), strict=True):
        request.reject(
            lines[row],
            f"this row has {count} columns, and others have {shape.layout.roles.width}; "
            f"give each token one line, with {how} between its columns"
            + ("" if request.labelled else f"; {RAW_TEXT_HINT}"),
            int(lines[starts[sequence]]),
            cuts,
        )
    if cuts:
        return ~np.isin(int64_range(len(lines)), list(faults))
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
