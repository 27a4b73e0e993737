"""CSV with a sequence per row, whose cells hold lists as JSON, Python or NumPy write them."""

import ast
import contextlib
import csv
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from fastcrf.core.text_files import MAX_LINE_BYTES, Block
from fastcrf.io.data.layout.keys import words_and_labels
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import words_of
from fastcrf.io.data.readers.json_values import Records

_BATCH_ROWS = 1024
_ITEM = re.compile(r"""\s*(?:('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|(-?\d{1,18}))\s*,?\s*""")


def csv_records(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Records]:
    """Yield the rows as JSON would give them."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    lines = (line + "\n" for block in blocks for n, line in block.lines() if n > layout.header)
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
    records: Records = []
    while True:
        line = layout.header + reader.line_num + 1
        try:
            if (row := next(reader, None)) is None:
                break
            row = [cell.strip() for cell in row]
            if any(row) and tuple(row) != layout.titles:
                records.append((line, _record(row, layout.titles, request)))
        except (csv.Error, ValueError, SyntaxError) as error:
            request.reject(line, str(error))
        if len(records) == _BATCH_ROWS:
            yield records
            records = []
    if records:
        yield records


def _record(row: list[str], titles: tuple[str, ...], request: Request) -> dict[str, Any]:
    if len(row) < len(titles) or any(row[len(titles) :]):
        raise ValueError(
            f"this row has {len(row)} columns, and the header has {len(titles)}; "
            "put each list in double quotes"
        )
    word, label = words_and_labels(titles, request)
    values: list[Any] = [_list(cell) if cell[:1] == "[" else None for cell in row[: len(titles)]]
    if label is not None and word is not None:  # either may be plain text, with blanks between
        if values[label] is None and row[label][:1] == "[":
            raise ValueError(f"{titles[label]!r} is not a whole list; was it cut short with ...?")
        if values[label] is None:
            values[label] = words_of(row[label])
            if len(words_of(row[word])) == len(values[label]) != len(values[word] or ()):
                values[word] = None  # words such as [ and ]
        if values[word] is None and any(isinstance(item, (str, int)) for item in values[label]):
            values[word] = words_of(row[word])
    triples = zip(titles, values, row, strict=False)
    return {title: cell if value is None else value for title, value, cell in triples}


def _list(cell: str) -> list[Any] | None:
    """Parse a cell that starts with [, or return None if it is not a whole list."""
    with contextlib.suppress(ValueError, RecursionError):
        return list(json.loads(cell))
    if cell[1:].lstrip()[:1] in "[({":
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return list(ast.literal_eval(cell))
    # Python itself would join NumPy's 'a' 'b' into one string.
    items, at = list[Any](), 1
    while match := _ITEM.match(cell, at):
        text, at = match[1], match.end()
        if text is None:
            items.append(int(match[2]))
        else:
            items.append(ast.literal_eval(text) if "\\" in text else text[1:-1])
    return items if cell[at:] == "]" else None
