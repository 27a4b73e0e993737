"""CSV and TSV with a token per row, as spreadsheets save them."""

import csv
import functools
import io
from collections.abc import Iterable, Iterator
from itertools import chain

from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import FORMULA, Row, csv_cells
from fastcrf.io.data.readers.batch import (
    BATCH_TOKENS,
    Added,
    Batch,
    cells_in,
    labels_in,
    note_varying_constants,
)

_Sequence = list[tuple[int, Row]]  # numbered rows


def _rows(blocks: Iterable[Block], layout: Layout) -> Iterator[tuple[int, Row]]:
    """Yield the numbered rows below the header. A blank one is empty."""
    width, titles = layout.width, list(layout.titles)
    for block in blocks:
        for number, line in block.lines():
            row = csv_cells(line, layout.delimiter)
            if number <= layout.header or row == titles or not any(row):  # cat repeats the header
                yield number, []
            elif len(row) > width and not any(row[width:]):
                yield number, row[:width]
            elif len(row) == width or not line.startswith("# "):
                yield number, row


def _sequences(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[_Sequence]:
    ids, current_ids = layout.sequence_ids, [""] * len(layout.sequence_ids)
    sequence: _Sequence = []
    for number, row in _rows(blocks, layout):
        row_ids = current_ids
        if ids and row:  # an empty id cell repeats the one above it
            cells = (row[c] if c < len(row) else "" for c in ids)
            row_ids = [cell or before for cell, before in zip(cells, current_ids, strict=True)]
            if not row_ids[0]:
                raise request.error(number, "the first row needs a sentence id")
        if sequence and (row_ids != current_ids if ids else not row):
            yield sequence
            sequence = []
        if row:
            current_ids = row_ids
            sequence.append((number, row))
            if len(sequence) % BATCH_TOKENS == 0:
                request.check_length(len(sequence), sequence[0][0])
    if sequence:
        yield sequence


def _is_sound(sequence: _Sequence, layout: Layout, request: Request) -> bool:
    """Report the sequence's flaws, and say if it has none."""
    word, label = layout.inputs[0], layout.label if request.labelled else None
    required, n_flaws = (word, word if label is None else label), len(request.flaws)
    request.check_length(len(sequence), sequence[0][0])
    for number, row in sequence:
        if len(row) != layout.width:
            message = (
                f"this row has {len(row)} columns, and others have {layout.width}; "
                f"put a token that holds {layout.delimiter!r} in double quotes"
            )
            request.reject(number, message, sequence[0][0])
        elif not (row[word] and row[required[1]]):
            empty = _title(layout, required[bool(row[word])])
            request.reject(number, f"{empty} is empty; fill it in", sequence[0][0])
    return len(request.flaws) == n_flaws


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    held, n_tokens, titles = list[_Sequence](), 0, list(layout.titles)
    for sequence in _sequences(blocks, layout, request):
        if _is_sound(sequence, layout, request):
            held.append(sequence)
            n_tokens += len(sequence)
        if n_tokens >= BATCH_TOKENS:
            yield _batch(held, titles, layout, request)
            held, n_tokens, titles = [], 0, []  # the titles are written with the first batch only
    if held:
        yield _batch(held, titles, layout, request)


def _batch(sequences: list[_Sequence], titles: Row, layout: Layout, request: Request) -> Batch:
    lines, rows = map(list, zip(*chain.from_iterable(sequences), strict=True))
    inputs, label, lengths = layout.inputs, layout.label, list(map(len, sequences))
    table = table_of([row[c].encode() for row in rows for c in inputs], len(inputs), lengths)
    has_labels = label is not None and request.labelled
    gold = (
        labels_in(functools.partial(cells_in, rows), lines, layout, request) if has_labels else None
    )
    write = functools.partial(_write, titles, rows, layout.delimiter)
    if not layout.sequence_ids:
        write = functools.partial(write, lengths=lengths)
    batch = Batch(layout, table, gold, lines, write)
    if layout.constants:
        whole = table_of([cell.encode() for row in rows for cell in row], layout.width, lengths)
        note_varying_constants(batch.notes, layout, whole, lines)
    return batch


def _title(layout: Layout, column: int) -> str:
    return repr(layout.titles[column]) if layout.titles else f"column {column}"


def _write(
    titles: Row, rows: list[Row], delimiter: str, added: Added, lengths: Iterable[int] = ()
) -> bytes:
    """Return the table with more columns, and a blank line after each run of `lengths` rows."""
    full = (row + more for row, more in zip(rows, added.per_token(), strict=True))
    table = [titles + added.titles] if titles else []
    for length in lengths:
        table += [*(next(full) for _ in range(length)), []]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        ["'" + cell if FORMULA.match(cell) else cell for cell in row] for row in [*table, *full]
    )
    return text.getvalue().encode()
