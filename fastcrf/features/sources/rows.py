"""Reads the small tables that sources come in: a record per line, in a few columns."""

import csv
import os
import re
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath
from fastcrf.core.columns import INDICES, TOKENS, columns_of, first_of, key_of
from fastcrf.core.text_files import read_text
from fastcrf.features.extractors.token_table import Table, padded_text
from fastcrf.features.sources.word_index import composed

Result = TypeVar("Result")

_SAMPLE = 50_000  # characters that a separator is told from
_HEADER_ROWS = 5  # a header may stand below a title
_SAMPLE_ROWS = 400
_NAMES = (
    *TOKENS,
    *(word + end for word in ("name", "term", "phrase") for end in ("", "s")),
    "entity",
)
_KINDS = tuple(
    word + end
    for word in ("kind", "type", "label", "category", "class", "cluster", "tag", "path")
    for end in ("", "s")
)


def is_path(source: Any) -> TypeGuard[StrPath]:
    return isinstance(source, (str, os.PathLike))


def in_utf8_or(encoding: str | None, read: Callable[[str | None], Result]) -> Result:
    """Read a file as UTF-8, or failing that in `encoding`: such files come from many places."""
    try:
        return read(None)
    except ValueError:
        if encoding is None:
            raise
    return read(encoding)


def read_records(path: StrPath, encoding: str | None) -> str:
    """Return a file's text, composed (NFC)."""
    text = composed(in_utf8_or(encoding, lambda chosen: read_text(path, chosen)))
    if not (start := text[:1000].lstrip()) and not text.strip():
        raise ValueError(f"{path} is empty")
    if re.match(r'[\[{]\s*["{\[]', start):
        raise ValueError(
            f"{path} seems to be JSON; write a record per line, or load it in Python and pass the "
            "list or dict to TextFeatures"
        )
    return text


def separator_of(path: StrPath, text: str) -> str | None:
    """Return what parts the columns: a tab, a comma or a semicolon, or None if none does.

    Outside a .csv file a comma may be part of a name, as in "Smith, John". There it counts only if
    nearly every line has one with no blank after it.
    """
    sample = [line.strip() for line in text[:_SAMPLE].split("\n") if line.strip()]
    if 2 * sum("\t" in line for line in sample) > len(sample):
        return "\t"
    is_csv = os.fspath(path).lower().removesuffix(".gz").endswith(".csv")
    counts = {
        mark: sum(bool(re.search(mark + ("" if is_csv else r"\S"), line)) for line in sample)
        for mark in ",;"
    }
    best = max(counts, key=counts.__getitem__)
    return best if is_csv or counts[best] > 0.9 * len(sample) else None


def table_in(
    path: StrPath, text: str, separator: str | None, is_pair: bool = False
) -> tuple[Array, Table]:
    """Return the lines' numbers and their cells, without empty lines and columns, and a header.

    Without a separator, blanks part the cells. Between tabs or blanks a quote may be a word, so
    quotes count only if all of a column's cells have them. With `is_pair`, each word needs a
    class, which may look like an id.
    """
    if separator not in (None, "\t"):
        lines = enumerate(text.split("\n"), 1)
        text = "\n".join(_with_tabs(line, separator, path, number) for number, line in lines)
    if separator is None:
        text = re.sub("[ \t]+", "\t", text)
        text = re.sub("(?m)^\t|\t$", "", text)
    elif "  " in text:  # cells are trimmed below by one blank
        text = re.sub(" {2,}", " ", text)
    numbers, table = _cells_between_tabs(path, text.encode())
    spans, text_bytes = table.spans, table.text
    for side in (0, 1):  # trim blanks at the start, and then at the end
        spans[_has(" ", text_bytes, spans, side)] += 1 - side, -1
    for cells in spans.swapaxes(0, 1):
        if cells[:, 1].min() > 1 and all(_has('"', text_bytes, cells, s).all() for s in (0, 1)):
            cells += 1, -2
    if (is_filled := spans[..., 1].any(axis=0)).any() and not is_filled.all():
        table = table._replace(spans=spans[:, is_filled])
    numbers, table = _below_header(numbers, table, is_pair)
    if not (sizes := table.spans[:, 0, 1]).all():
        raise ValueError(
            f"{path}, line {numbers[sizes.argmin()]}: the first cell is empty; fill it"
        )
    return numbers, table


def _has(character: str, text: Array, spans: Array, side: int) -> Array:
    """Say which cells have the character at their start (side 0) or their end (side 1)."""
    starts, sizes = spans[..., 0], spans[..., 1]
    return (text[starts + side * (sizes - 1)] == ord(character)) & (sizes > 0)


def _below_header(numbers: Array, table: Table, is_pair: bool) -> tuple[Array, Table]:
    """Drop a header and any column of ids, and put the names first and their kinds second."""
    rows = [
        [table.text[at : at + size].tobytes().decode() for at, size in cells[:20]]
        for cells in table.spans[:_SAMPLE_ROWS].tolist()
    ]
    for number, row in enumerate(rows[:-1][: _HEADER_ROWS if table.width > 1 else 1]):
        keys = list(map(key_of, row))
        places = [c for c, key in enumerate(keys) if not INDICES.fullmatch(key)]
        if places and all(keys[c] in (*_NAMES, *_KINDS) for c in places[:2]):
            named = [c for c in (first_of(_NAMES, keys), first_of(_KINDS, keys)) if c is not None]
            order = list(dict.fromkeys(named + places if keys[named[0]] in _NAMES else places))
            if len(order) == 1 < table.width and is_pair:  # the ids are the classes
                order.append(int(order[0] == 0))
            return numbers[number + 1 :], table._replace(spans=table.spans[number + 1 :, order])
    if len(rows) > 2 and table.width > 1 and not is_pair and columns_of([rows], 1)[0].counts_rows:
        table = table._replace(spans=table.spans[:, 1:])
    return numbers, table


def _cells_between_tabs(path: StrPath, data: bytes) -> tuple[Array, Table]:
    """Work on arrays of bytes, because a file may have millions of lines."""
    text = padded_text(data)
    ends = np.flatnonzero((text == ord("\t")) | (text == ord("\n")))
    starts = np.append(0, ends[:-1] + 1)
    firsts = np.append(0, np.flatnonzero(text[ends] == ord("\n")) + 1)  # each line's first cell
    widths = np.diff(firsts)
    is_filled = np.logical_or.reduceat(text > ord(" "), starts[firsts[:-1]])
    is_filled[0] &= not data.startswith(b"sep=")  # Excel's hint
    if not is_filled.any():
        raise ValueError(f"{path} is empty")
    width = int(np.bincount(widths[is_filled]).argmax())
    if len(ragged := np.flatnonzero(is_filled & (widths != width))):
        raise ValueError(
            f"{path}, line {ragged[0] + 1}: other lines have {width} columns, and this one "
            f"{widths[ragged[0]]}; add what is missing, or put a cell with a comma in quotes"
        )
    spans = np.column_stack((starts, ends - starts)).astype(np.int64, copy=False)
    spans = spans if is_filled.all() else spans[np.repeat(is_filled, widths)]
    table = Table(text, spans.reshape(-1, width, 2), np.zeros(1, np.int64))
    return np.flatnonzero(is_filled) + 1, table


def _with_tabs(line: str, separator: str, path: StrPath, number: int) -> str:
    line = line.replace("\t", " ")
    if '"' not in line:
        return line.replace(separator, "\t")
    try:
        rows = csv.reader([line.strip()], delimiter=separator, skipinitialspace=True, strict=True)
        return "\t".join(next(rows))
    except csv.Error:
        raise ValueError(
            f"{path}, line {number}: a quote is not closed, or text follows it; "
            'inside quotes, write one as ""'
        ) from None
