"""CSV and TSV with a token per row, as spreadsheets save them."""

import csv
import functools
import io
from collections.abc import Iterable, Iterator

from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import FORMULA, Row, csv_cells
from fastcrf.io.data.readers.batch import BATCH_TOKENS, Added, Batch


def _rows(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[tuple[int, Row]]:
    """Yield the numbered rows below the header. A blank one is empty."""
    width, titles = layout.width, list(layout.titles)
    for block in blocks:
        for number, line in block.lines():
            row = csv_cells(line, layout.delimiter)
            if number <= layout.header or row == titles or not any(row):  # cat repeats the header
                yield number, []
            elif len(row) == width:
                yield number, row
            elif len(row) > width and not any(row[width:]):
                yield number, row[:width]
            elif not line.startswith("# "):
                raise request.error(
                    number,
                    f"this row has {len(row)} columns, and others have {width}; "
                    f"put a token that holds {layout.delimiter!r} in double quotes",
                )


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    inputs, label, ids = layout.inputs, layout.label, layout.sequence_ids
    required = [inputs[0], *([label] if label is not None and request.labelled else [])]
    held, lines, lengths = list[Row](), list[int](), list[int]()
    current_ids = [""] * len(ids)
    titles = list(layout.titles)  # written with the first batch only
    after_blank = True

    def batch() -> Batch:
        longest = lengths.index(max(lengths))
        request.check_length(lengths[longest], lines[sum(lengths[:longest])])
        table = table_of([row[c].encode() for row in held for c in inputs], len(inputs), lengths)
        gold = number_labels([row[required[1]] for row in held]) if required[1:] else None
        write = functools.partial(_write, titles, held, layout.delimiter)
        if not ids:
            write = functools.partial(write, lengths=lengths)
        return Batch(layout, table, gold, lines, write)

    for number, row in _rows(blocks, layout, request):
        if not row:
            after_blank = True
            continue
        # An empty id cell repeats the one above it.
        row_ids = [row[c] or before for c, before in zip(ids, current_ids, strict=True)]
        starts_sequence = (row_ids != current_ids or not lengths) if ids else after_blank
        if starts_sequence:
            if len(held) >= BATCH_TOKENS:
                yield batch()
                held, lines, lengths, titles = [], [], [], []
            if ids and not row_ids[0]:
                raise request.error(number, "the first row needs a sentence id")
            current_ids, after_blank = row_ids, False
            lengths.append(0)
        for column in required:
            if not row[column]:
                raise request.error(number, f"{_title(layout, column)} is empty; fill it in")
        held.append(row)
        lines.append(number)
        lengths[-1] += 1
        if lengths[-1] % BATCH_TOKENS == 0:
            request.check_length(lengths[-1], lines[-lengths[-1]])
    if held:
        yield batch()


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
