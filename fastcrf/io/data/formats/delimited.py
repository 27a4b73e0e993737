"""CSV and TSV with a token per row, as spreadsheets save them."""

import csv
import functools
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, pairwise
from typing import NamedTuple

from fastcrf.core.columns import Column, columns_of, is_tag
from fastcrf.features.extractors.file_layout import Roles
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.batch import (
    BATCH_TOKENS,
    Added,
    Batch,
    Notes,
    cells_in,
    labels_in,
    note_varying_constants,
)
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import list_cells
from fastcrf.io.data.layout.header import (
    DOCUMENT_IDS,
    Header,
    cells_by,
    find_header,
    sentence_column,
)
from fastcrf.io.data.layout.request import Layout, Option, Request, Unsettled
from fastcrf.io.data.layout.roles import choose_roles
from fastcrf.io.data.layout.rows import (
    FORMULA,
    SECTION_NOTE,
    Row,
    csv_cells,
    is_mark,
    split_at,
    usual_width,
)
from fastcrf.io.data.layout.sample import Sample

_Sequence = list[tuple[int, Row]]  # numbered rows

_LONG_RUN = 300  # rows without a break: more than a sentence


class _Shape(NamedTuple):
    header: Header  # on line 0 and without titles, if there is none
    width: int
    least_width: int  # less if rows often lack their last cells, as editors strip empty ones


def sign(file: DataFile) -> Sign:
    """Between tabs, only what the CoNLL reader would get wrong makes a file CSV."""
    header, lines = file.header, file.filled_lines
    if header is None:
        rows = [line.split("\t") for line in file.lines]
        is_table = _is_delimited(lines) or _has_empty_cells(lines, 0) or _starts_with_ids(rows)
        return Sign.LIKELY if is_table else Sign.NONE
    below = file.lines[header.line :]
    is_table = bool(header.delimiter) and (
        header.delimiter != "\t"
        or sentence_column(header.keys) is not None
        or list_cells.has_a_sequence_per_row(header, below, file.request)
        or _has_empty_cells(below, len(header.titles))
        or _is_delimited(lines)
    )
    return Sign.SURE if is_table else Sign.NONE


def _is_delimited(lines: Sequence[str]) -> bool:
    """Say if lines without a known header end in span labels after commas, or are all in quotes."""
    if all(re.fullmatch(r'".+"[\t,;]".+"\s*', line[:1000]) for line in lines):
        return True
    return len(lines) > 1 and all(re.search(r"\S[,;](O|[BI]-[\w-]+)$", line) for line in lines[1:])


def _has_empty_cells(lines: Sequence[str], n_titles: int) -> bool:
    """Say if cells between tabs are often empty, and it is not the same ones in every row."""
    rows = [line.split("\t") for line in lines if "\t" in line.strip() and line[:2] != "# "]
    if not rows or (width := n_titles or usual_width(rows)) < 3:
        return False
    fitting = [row for row in rows if len(row) == width or len(row) < n_titles]
    n_filled = [sum(map(bool, row)) for row in fitting]
    n_short = sum(n < (n_titles or max(n_filled)) for n in n_filled)
    return 10 * len(fitting) >= 9 * len(rows) and n_short > max(len(rows) // 10, 1)


def _starts_with_ids(rows: Sequence[Row]) -> bool:
    """Say if, with no header and no blank line, the first column names each row's sequence."""
    paragraphs = [list(run) for is_filled, run in groupby(rows, any) if is_filled]
    if len(paragraphs) != 1 or usual_width(paragraphs[0]) < 3:
        return False
    names = groupby(row[0] for row in paragraphs[0])
    return Column([list(run) for _, run in names]).names_sequences


def read(file: DataFile) -> Iterator[Batch]:
    request, lines, header = file.request, file.lines, file.header
    if not (header and header.delimiter):
        header = find_header(lines, request, is_table=True) or _unknown_header(lines)
    details = split_at(header.delimiter), *[f"a header on line {header.line}"] * bool(header.line)
    if header.titles and list_cells.has_a_sequence_per_row(header, lines[header.line :], request):
        yield from list_cells.read(file, header, details)
        return
    shape = _shape_of(lines, header)
    layout = _layout_of(lines, shape, request)._replace(details=details)
    held, n_tokens, titles, notes = list[_Sequence](), 0, list(header.titles), Notes()
    numbered = (line for block in file.blocks() for line in block.lines())
    for sequence in _sequences(_rows(numbered, shape, notes), layout.ids, request):
        held += _sound_parts(sequence, shape, layout, file)
        n_tokens += len(sequence)
        if n_tokens >= BATCH_TOKENS and held:
            yield _batch(held, titles, header.delimiter, layout, notes, request)
            held, n_tokens, titles = [], 0, []  # the titles are written with the first batch only
    if held:
        yield _batch(held, titles, header.delimiter, layout, notes, request)


def _unknown_header(lines: Sequence[str]) -> Header:
    """Take the first line for a header, unless one of its cells is a label or comes again."""
    rows = [(n, line) for n, line in enumerate(lines, 1) if line.strip() and not is_mark(line)]
    delimiter = max(",\t;|", key=lambda mark: sum(mark in line for line in lines))
    cells, *others = [cells_by(line, delimiter) for _, line in rows] or [[]]
    if len(cells) < 2:
        raise Unsettled("this line has one cell, where a header was expected; see --format")
    below = {cell for row in others for cell in row[-1:]}
    if cells[-1] in below or any(map(is_tag, cells)) or cells[-1].isdigit():
        return Header(0, delimiter, ())
    if any(map(is_tag, below)):
        return Header(rows[0][0], delimiter, tuple(cells))
    raise Unsettled("found no header that is sure; name its columns with --columns")


def _shape_of(lines: Sequence[str], header: Header) -> _Shape:
    filled = [
        line
        for line in lines[header.line :]
        if line.strip() and line[:2] != "# " and not is_mark(line)
    ]
    rows = list(filter(any, (csv_cells(line, header.delimiter) for line in filled)))
    if width := len(header.titles):
        short = [len(row) for row in rows if 2 <= len(row) < width]
        is_stripped = header.delimiter == "\t" and len(short) > max(len(rows) // 10, 1)
        return _Shape(header, width, min(short) if is_stripped else width)
    width = usual_width(rows)
    while sum(any(row[width - 1 : width]) for row in rows) <= (len(rows) > 20) and width > 1:
        width -= 1  # a spreadsheet's empty columns
    return _Shape(header, width, width)


def _layout_of(lines: Sequence[str], shape: _Shape, request: Request) -> Layout:
    titles, keys = shape.header.titles, shape.header.keys
    rows = [
        pair
        for pair in _rows(enumerate(lines, 1), shape, Notes())
        if len(pair[1]) in (0, shape.width)
    ]

    def columns_by(ids: Sequence[int]) -> list[Column]:
        runs = [[row for _, row in run] for run in _sequences(rows, ids, request)]
        return columns_of(runs, shape.width, titles)

    if not (columns := columns_by(()))[0].cells:  # the reader names the first row that differs
        return Layout(Roles(width=shape.width, titles=titles, inputs=(0,)))
    sentence = sentence_column(keys)
    if not titles and 0 not in request.columns and _starts_with_ids([row for _, row in rows]):
        sentence = 0
    ids = [] if sentence is None else [sentence]
    named = ids = ids + [c for c, key in enumerate(keys) if key in DOCUMENT_IDS and c != sentence]
    if titles and ids and keys[ids[0]] == "id" and _numbers_tokens(columns[ids[0]], request):
        ids = []
    layout = choose_roles(Sample("csv", columns_by(ids) if ids else columns, named), request)
    if (
        not ids
        and len(columns[0].runs) == 1
        and len(columns[0].cells) > _LONG_RUN
        and not request.format
    ):
        raise Unsettled(
            "nothing sets the sequences apart; add a column sentence_id or blank lines",
            Option({"format": "csv"}, "if this is one sequence"),
        )
    return layout._replace(ids=tuple(ids))


def _numbers_tokens(ids: Column, request: Request) -> bool:
    """Say if a column that is only called "id" numbers the tokens, and not the sequences."""
    steps = [step for run in ids.runs for step in pairwise(run)]
    if not steps:  # there is a blank line after every row
        return len(ids.values) == 1 < len(ids.runs)
    if any(before == after or not after for before, after in steps):
        return False
    if len(ids.runs) == 1 and not request.format:
        raise Unsettled(
            "the id column changes on every row, so nothing shows where a sequence ends; add a "
            "column sentence_id or blank lines",
            Option({"format": "csv"}, "if each token stands alone"),
        )
    return len(ids.runs) > 1


def _rows(
    lines: Iterable[tuple[int, str]], shape: _Shape, notes: Notes
) -> Iterator[tuple[int, Row]]:
    """Yield the numbered rows below the header. A blank one is empty."""
    (first, delimiter, titles), width = shape.header, shape.width
    header = list(titles)
    for number, line in lines:
        row = csv_cells(line, delimiter)
        if number <= first or row == header or not any(row):  # cat repeats the header
            yield number, []
        elif line[0] in "<-#" and is_mark(line):
            if line[0] == "<":
                notes[SECTION_NOTE].append(number)
            yield number, []
        elif len(row) == width:
            yield number, row
        elif len(row) > width and not any(row[width:]):
            yield number, row[:width]
        elif not line.startswith("# "):
            yield number, row + [""] * (width - len(row)) * (len(row) >= shape.least_width)


def _sequences(
    rows: Iterable[tuple[int, Row]], ids: Sequence[int], request: Request
) -> Iterator[_Sequence]:
    current_ids = [""] * len(ids)
    sequence: _Sequence = []
    for number, row in rows:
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


def _sound_parts(
    sequence: _Sequence, shape: _Shape, layout: Layout, file: DataFile
) -> list[_Sequence]:
    """Report any flaws, which cost the sequence, or only their rows if it is the whole file."""
    request, roles, flawed = file.request, layout.roles, set()
    word = roles.inputs[0]
    label = roles.label if request.labelled and roles.label is not None else word
    cuts = file.is_one_sequence and not layout.ids
    request.check_length(len(sequence), sequence[0][0])
    for number, row in sequence:
        if len(row) != shape.width:
            message = (
                f"this row has {len(row)} columns, and others have {shape.width}; "
                f"put a token that holds {shape.header.delimiter!r} in double quotes"
            )
        elif not (row[word] and row[label]):
            empty = label if row[word] else word
            name = repr(roles.titles[empty]) if roles.titles else f"column {empty}"
            message = f"{name} is empty; fill it in"
        else:
            continue
        request.reject(number, message, sequence[0][0], cuts)
        flawed.add(number)
    if not flawed:
        return [sequence]
    parts = groupby(sequence, lambda pair: pair[0] in flawed)
    return [list(part) for is_flawed, part in parts if cuts and not is_flawed]


def _batch(
    sequences: list[_Sequence],
    titles: Row,
    delimiter: str,
    layout: Layout,
    notes: Notes,
    request: Request,
) -> Batch:
    """The notes so far move into the batch."""
    lines, rows = map(list, zip(*chain.from_iterable(sequences), strict=True))
    inputs, lengths = layout.roles.inputs, list(map(len, sequences))
    table = table_of([row[c].encode() for row in rows for c in inputs], len(inputs), lengths)
    gold = labels_in(functools.partial(cells_in, rows), lines, layout, request)
    write = functools.partial(_write, titles, rows, delimiter)
    if not layout.ids:
        write = functools.partial(write, lengths=lengths)
    batch = Batch(layout, table, gold, lines, write)
    batch.notes.update(notes)
    notes.clear()
    if layout.constants:
        whole = table_of([cell.encode() for row in rows for cell in row], len(rows[0]), lengths)
        note_varying_constants(batch.notes, layout, whole, lines)
    return batch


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
