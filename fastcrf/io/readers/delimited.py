"""CSV and TSV with a header and a sentence-id column, as spreadsheets save them."""

import contextlib
import csv
import functools
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from fastcrf.core.text_files import Block
from fastcrf.features.labels import number_labels
from fastcrf.features.recipes.token_table import table_of
from fastcrf.io.readers.batch import Added, Batch, Request

HEADER_LINES = 10  # a title may stand above the header
_BATCH_TOKENS = 16384

# Titles, in lower case and without punctuation, in order of preference.
_SENTENCE = re.compile(r"(sent(ence)?|seq(uence)?|utterance)(id|idx|index|no|nr|num|number)?")
_OTHER_IDS = ("sid", "docid", "documentid", "id")
_TOKENS = ("word", "token", "words", "tokens", "form", "text")
_LABELS = ("label", "labels", "nertag", "nertags", "tag", "tags", "ner", "entity", "bio", "iob")
_NO_INPUT = re.compile(r"|unnamed0|index|(s|doc|document|token|word|label|tag|nertag)?(id|idx)")

# What a spreadsheet would run as a formula is written behind an apostrophe, and read without it.
_FORMULA = re.compile(r"'*(?:[=@\t\r].|[-+](?![\d.,]*\Z|-+\Z))", re.DOTALL)


class Header(NamedTuple):
    line: int  # counted from 0
    delimiter: str
    titles: list[str]
    sentence: int

    @property
    def keys(self) -> list[str]:
        return list(map(_key, self.titles))


def _key(title: str) -> str:
    return re.sub(r"[\W_]+", "", title).lower()


def names_columns(line: str) -> bool:
    """Say if a line is only titles, among them those of tokens and of labels."""
    keys = set(map(_key, line.split()))
    return len(keys) < 12 and bool(keys & set(_TOKENS) and keys & set(_LABELS))


def find_header(lines: list[str], surely: bool) -> Header | None:
    """Find the line that names a sentence id, and if `surely`, a column of tokens or labels too."""
    for number, line in enumerate(lines[:HEADER_LINES]):
        for delimiter in "\t,;|" if len(line) < csv.field_size_limit() else "":
            titles = [title.strip() for title in next(csv.reader([line], delimiter=delimiter), [])]
            while titles and not titles[-1]:
                titles.pop()
            keys = list(map(_key, titles))
            ids = [c for c, key in enumerate(keys) if _SENTENCE.fullmatch(key)]
            ids += [keys.index(key) for key in _OTHER_IDS if key in keys]
            if ids and len(keys) > 1 and (not surely or set(keys) & {*_TOKENS, *_LABELS}):
                return Header(number, delimiter, titles, ids[0])
    return None


def _columns(header: Header, request: Request) -> tuple[list[int], int | None]:
    """Return the input columns, the token's first, and the label column."""
    keys, wanted = header.keys, request.label_column
    inputs = [
        c for c, key in enumerate(keys) if c != header.sentence and not _NO_INPUT.fullmatch(key)
    ]
    token = next((keys.index(key) for key in _TOKENS if key in keys), inputs[0] if inputs else None)
    if token is None:
        raise request.error(header.line + 1, "the header names no column of tokens")
    inputs.sort(key=lambda column: column != token)
    is_titled = wanted is None and sum(keys[column] in _LABELS for column in inputs) == 1
    if len(inputs) <= (1 if request.labelled or is_titled else request.n_inputs or 1):
        return inputs, None
    if isinstance(wanted, int) and -len(keys) <= wanted < len(keys):
        label = wanted % len(keys)
    elif wanted is None:
        label = next((keys.index(key) for key in _LABELS if key in keys), inputs[-1])
    elif _key(str(wanted)) in keys:
        label = keys.index(_key(str(wanted)))
    else:
        known = ", ".join(header.titles)
        raise request.error(header.line + 1, f"there is no column {wanted!r} among: {known}")
    return [column for column in inputs if column != label], label


def _rows(
    blocks: Iterable[Block], request: Request
) -> tuple[Header, Iterator[tuple[int, list[str]]]]:
    lines = (line for block in blocks for _, line in block.lines())
    top = list(islice(lines, HEADER_LINES))
    header = find_header(top, surely=True) or find_header(top, surely=False)
    if header is None:
        raise request.error(1, "found no header with a sentence id; name that column sentence_id")
    body, width = chain(top[header.line + 1 :], lines), len(header.titles)

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(body, header.line + 2):
            row = _cells(line, header.delimiter)
            if not any(row):
                yield number, []
            if not any(row) or row == header.titles:  # files joined with cat repeat the header
                continue
            if len(row) < width or any(row[width:]):
                raise request.error(
                    number,
                    f"this row has {len(row)} columns, and the header has {width}; "
                    f"put a token that holds {header.delimiter!r} in double quotes",
                )
            yield number, row[:width]

    return header, rows()


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line. A quote that does not close on it is a token, and starts no long cell."""
    cells = line.split(delimiter)
    if '"' in line and '"' not in (cell.strip(" ") for cell in cells if delimiter == "\t"):
        with contextlib.suppress(csv.Error):
            cells = next(
                csv.reader(
                    [line.strip(" ")], delimiter=delimiter, strict=True, skipinitialspace=True
                )
            )
    cells = [cell.strip(" \t") for cell in cells]
    return [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]


def read(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    header, rows = _rows(blocks, request)
    inputs, label = _columns(header, request)
    required = [inputs[0], *([label] if label is not None and request.labelled else [])]
    held, lines, lengths = list[list[str]](), list[int](), list[int]()
    current, titles = list[str](), header.titles

    def batch() -> Batch:
        table = table_of([row[c].encode() for row in held for c in inputs], len(inputs), lengths)
        gold = number_labels([row[required[1]] for row in held]) if required[1:] else None
        write = functools.partial(_write, titles, held, header.delimiter)
        named = None if request.label_column is None or label is None else header.titles[label]
        return Batch(table, gold, lines, write, named)

    # A bare "id" may number sentences or tokens, and sentences may be numbered per document.
    has_bare_id, after_blank = header.keys[header.sentence] == "id", False
    ids = [header.sentence, *(c for c, key in enumerate(header.keys) if key in _OTHER_IDS[1:3])]
    for number, row in rows:
        if not row:
            after_blank = True
            continue
        own = [row[c] or (current[k] if current else "") for k, c in enumerate(ids)]
        if has_bare_id and after_blank and current and own[0] == "1" != current[0]:
            raise request.error(
                number, "the id column numbers tokens; remove it and the header, or add sentence_id"
            )
        after_blank = False
        if own != current:
            if len(held) >= _BATCH_TOKENS:
                yield batch()
                held, lines, lengths, titles = [], [], [], []
            if not own[0]:
                raise request.error(number, "the first row needs a sentence id")
            current = own
            lengths.append(0)
        for column in required:
            if not row[column]:
                raise request.error(number, f"{header.titles[column]!r} is empty; fill it in")
        held.append(row)
        lines.append(number)
        lengths[-1] += 1
        request.check_length(lengths[-1], lines[-lengths[-1]])
    if held:
        yield batch()


def _write(titles: list[str], rows: list[list[str]], delimiter: str, added: Added) -> bytes:
    text = io.StringIO()
    full = [row + more for row, more in zip(rows, added.per_token(), strict=True)]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        ["'" + cell if _FORMULA.match(cell) else cell for cell in row]
        for row in ([titles + added.titles] if titles else []) + full
    )
    return text.getvalue().encode()
