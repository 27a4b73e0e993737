"""A sequence per line, with each label joined to its word: ``Mira/NNP sings/VBZ``."""

import functools
from collections.abc import Iterable, Iterator

from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import words_of
from fastcrf.io.data.readers.batch import Added, Batch


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    mark = layout.delimiter
    for block in blocks:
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
