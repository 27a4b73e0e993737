"""A sequence per line, with each label joined to its word: ``Mira/NNP sings/VBZ``."""

import functools
from collections.abc import Iterator, Sequence

from fastcrf.core.columns import is_tag
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Added, Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.layout.request import Layout
from fastcrf.io.data.layout.rows import split_at, words_of


def sign(file: DataFile) -> Sign:
    return Sign.LIKELY if _mark_in(file.filled_lines) else Sign.NONE


def _mark_in(lines: Sequence[str]) -> str | None:
    """Return what joins each word to its label, as in Mira/NNP, if anything does."""
    rows = [words_of(line) for line in lines[:50] if line[:2] != "# "]
    cells = [cell for row in rows for cell in row[:100]]
    fallback = None
    for mark in "/|_":
        parts = [cell.rpartition(mark) for cell in cells]
        labels = [label for word, _, label in parts if word and label]
        if labels and len(labels) >= 0.8 * len(cells):
            if 2 * sum(map(is_tag, labels)) >= len(labels):
                return mark
            if mark == "/" and max(map(len, rows)) > 1:  # usual enough with any labels
                fallback = mark
    return fallback


def read(file: DataFile) -> Iterator[Batch]:
    request, mark = file.request, _mark_in(file.filled_lines) or "/"
    layout = Layout(details=(split_at(mark),))
    for block in file.blocks():
        rows, words, labels, lines = list[list[str]](), list[bytes](), list[str](), list[int]()
        for number, line in block.lines():
            if line.startswith("# ") or not (row := words_of(line)):
                continue
            request.check_length(len(row), number)
            pairs = [cell.rpartition(mark)[::2] for cell in row]
            if not all(map(all, pairs)):
                cell = next(cell for cell, pair in zip(row, pairs, strict=True) if not all(pair))
                request.reject(number, f"{cell[:40]!r} is not word{mark}label; mend it")
                continue
            words += [word.encode() for word, _ in pairs]
            labels += [label for _, label in pairs]
            rows.append(row)
            lines += [number] * len(row)
        if rows:
            table = table_of(words, 1, list(map(len, rows)))
            gold = number_labels(labels) if request.labelled else None
            yield Batch(layout, table, gold, lines, functools.partial(_write, rows, mark))


def _write(rows: list[list[str]], mark: str, added: Added) -> bytes:
    more = added.per_token()
    return "".join(
        " ".join(mark.join([cell, *next(more)]) for cell in row) + "\n" for row in rows
    ).encode()
