"""CSV with a sequence per row, whose cells hold lists as JSON, Python or NumPy write them."""

import ast
import contextlib
import importlib.util
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from fastcrf.core.columns import LABELS, TOKENS, first_of, key_of
from fastcrf.core.text_files import MAX_LINE_BYTES
from fastcrf.io.data.batch import Batch, Records
from fastcrf.io.data.data_file import DataFile
from fastcrf.io.data.formats.records import read_records
from fastcrf.io.data.layout.header import Header
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import csv_cells, words_of

_LIST = re.compile(r"""\[\s*(["'{\[].|-?\d+[ ,\]])""")
_LIST_OF_WORDS = re.compile(r"""\[(['"]).+\1[,\s]+['"]""")
_BATCH_ROWS = 1024
_ITEM = re.compile(r"""\s*(?:('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|(-?\d{1,18}))\s*,?\s*""")


def _own_csv() -> Any:
    """Load the csv parser once more. Its limit on a cell's size is then not the whole program's."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(MAX_LINE_BYTES)
    return module


_csv = _own_csv()


def _words_and_labels(titles: Sequence[str], request: Request) -> tuple[int | None, int | None]:
    """Return the columns that would hold them, so that plain text there is cut at blanks."""
    keys = [key_of(title) if "#" not in title else "" for title in titles]  # not "Sentence #"
    words = [*request.columns[:1], *request.stored_titles[:1], *TOKENS, "sentence"]
    labels = [request.label_column, *map(request.stored.flag_for, request.stored.labels), *LABELS]
    word, label = (
        first_of([key_of(str(name)) for name in names], keys) for names in (words, labels)
    )
    return word, label


def has_a_sequence_per_row(header: Header, below: Sequence[str], request: Request) -> bool:
    """Say if a table's cells hold lists, or sentences and as many labels."""
    lines = [line + "\n" for line in below if line.strip(header.delimiter + " ")]
    try:
        first: list[str] = next(
            _csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True), []
        )
    except _csv.Error:
        first = csv_cells(lines[0], header.delimiter)
    n_lists = sum(bool(_LIST.match(cell)) for cell in first)
    word, label = _words_and_labels(header.titles, request)
    if n_lists > 1 or word is None or len(first) <= word:
        return n_lists > 1
    if _LIST_OF_WORDS.match(first[word]):
        return True
    if label is None or len(first) <= label:  # raw text, to be tagged?
        return not request.labelled and first[word].count(" ") > 1
    rows = [csv_cells(line[:-1], header.delimiter) for line in lines[:50]]
    sizes = [
        (len(words_of(row[word])), len(words_of(row[label])))
        for row in rows
        if len(row) > max(word, label)
    ]
    is_aligned = 10 * sum(a == b for a, b in sizes) >= 9 * len(sizes)
    has_sentences = is_aligned and 10 * sum(b > 1 for _, b in sizes) > len(sizes)
    return has_sentences or first[label][:2] in ("[[", "[{", "[(", "[]")


def read(file: DataFile, header: Header, details: tuple[str, ...]) -> Iterator[Batch]:
    layout = Layout(kind="CSV with a sequence per row", details=details)
    return read_records(_records(file, header), layout, file.request)


def _records(file: DataFile, header: Header) -> Iterator[Records]:
    """Yield the rows as JSON would give them."""
    request = file.request
    lines = (line + "\n" for block in file.blocks() for n, line in block.lines() if n > header.line)
    reader = _csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    word, label = _words_and_labels(header.titles, request)
    records: Records = []
    while True:
        line = header.line + reader.line_num + 1
        try:
            if (row := next(reader, None)) is None:
                break
            row = [cell.strip() for cell in row]
            if any(row) and tuple(row) != header.titles:
                records.append((line, _record(row, header.titles, word, label)))
        except (_csv.Error, ValueError, SyntaxError) as error:
            request.reject(line, str(error))
        if len(records) == _BATCH_ROWS:
            yield records
            records = []
    if records:
        yield records


def _record(
    row: list[str], titles: tuple[str, ...], word: int | None, label: int | None
) -> dict[str, Any]:
    if len(row) < len(titles) or any(row[len(titles) :]):
        raise ValueError(
            f"this row has {len(row)} columns, and the header has {len(titles)}; "
            "put each list in double quotes"
        )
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
