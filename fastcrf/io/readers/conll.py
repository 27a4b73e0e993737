"""CoNLL columns: a token per line, and a blank line after each sequence."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.text_files import Block
from fastcrf.features.labels import Labels
from fastcrf.features.recipes.token_table import Table, names_of, padded_text
from fastcrf.io.readers.batch import MAX_COLUMNS, Added, Batch, Request, whole_sequences
from fastcrf.kernels.text.cells import CELL_SLACK, Lines, join_rows, split_lines

_DOCUMENT_MARK = np.frombuffer(b"-DOCSTART-", np.uint8)


def read(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    only_tabs, width = None, 0
    for block in whole_sequences(blocks, request):
        if only_tabs is None and (only_tabs := _is_tab_separated(block.data, request)) is None:
            continue
        text = padded_text(block.data)
        spans, firsts, counts = _split(text, block.data, only_tabs)
        rows = np.flatnonzero(counts)
        if len(rows) == 0:
            continue
        lines = block.first_line + rows
        width = width or _usual_width(counts[rows], request, lines[0])
        if (ragged := counts[rows] != width).any():
            row = ragged.argmax()
            how = "tabs" if only_tabs else "spaces or tabs"
            raise request.error(
                lines[row],
                f"this row has {counts[rows[row]]} columns, and others have {width}; "
                f"give each token one line, with {how} between its columns",
            )
        starts = np.flatnonzero(np.diff(rows, prepend=-2, append=-2) != 1)
        cells = spans.take(firsts[rows, np.newaxis] + np.arange(width), axis=0)
        yield _batch(Table(text, cells, starts), lines, request)


def _is_tab_separated(data: bytes, request: Request) -> bool | None:
    """Say if tokens may hold spaces, or None if there are no tokens to tell by."""
    lines = [line.strip() for line in data[:65536].split(b"\n")[:-1] or [data]]
    lines = [line for line in lines if line and not line.startswith(b"-DOCSTART-")]
    if not lines:
        return False if data[65536:].strip() else None
    by_blanks = {len(line.split()) for line in lines}
    if (
        request.n_inputs == 1
        and not request.labelled
        and 2 * sum(b" " in line for line in lines) < len(lines)
    ):
        return True  # words alone, a few of them with a space
    if len(lines) > 1 and len(by_blanks) == 1 and all(b" " in line for line in lines):
        return False  # as in "word tag<TAB>label"
    return 2 * sum(b"\t" in line for line in lines) >= len(lines)


def _usual_width(counts: Array, request: Request, line: int) -> int:
    tally = np.bincount(counts)
    width = int(counts[0] if tally[counts[0]] == tally.max() else tally.argmax())
    if width > MAX_COLUMNS:
        raise request.error(line, f"the rows have {width:,} columns; the limit is {MAX_COLUMNS:,}")
    return width


def _split(text: Array, data: bytes, only_tabs: bool) -> tuple[Array, Array, Array]:
    """Return all cells, and for each line its first cell and how many it has."""
    out = Lines(np.empty(data.count(b"\n"), np.int64), np.empty((len(data) // 2 + 1, 2), np.int64))
    split_lines(text, len(data), only_tabs, out)
    counts = np.diff(out.ends, prepend=0)
    firsts = out.ends - counts
    if _DOCUMENT_MARK.tobytes() in data:
        filled = np.flatnonzero(counts)
        heads = text[out.spans[firsts[filled], :1] + np.arange(len(_DOCUMENT_MARK))]
        counts[filled[(heads == _DOCUMENT_MARK).all(axis=1)]] = 0
    return out.spans, firsts, counts


def _batch(table: Table, lines: Array, request: Request) -> Batch:
    longest = np.diff(table.starts).argmax()
    request.check_length(np.diff(table.starts)[longest], lines[table.starts[longest]])
    column = request.label_index(table.width, lines[0])
    labels = None
    if column is not None and request.labelled:
        classes, ids = table.distinct(column)
        labels = Labels(tuple(classes), ids)
    is_last = column == table.width - 1
    inputs = table.select([c for c in range(table.width) if c != column])
    return Batch(
        inputs, labels, lines, functools.partial(_write, table), None if is_last else column
    )


def _write(table: Table, added: Added) -> bytes:
    """Return the rows with more columns, all separated by tabs."""
    endings = names_of([("\t".join(row) + "\n").encode() for row in added.rows])
    size = table.spans[..., 1].sum() + table.spans.size + np.diff(endings.starts)[added.ids].sum()
    out = np.empty(size + len(table.starts) + CELL_SLACK, np.uint8)
    return out[: join_rows(*table, endings, added.ids.astype(np.int64), out)].tobytes()
