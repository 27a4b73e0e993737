"""Records with a list of tokens and a list of labels, from JSON or from a table of lists."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import Table, table_of, token_cells
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.keys import (
    LABEL_KEYS,
    has_a_tag_per_word,
    has_offsets,
    is_record,
    record_layout,
)
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.rows import words_of
from fastcrf.io.data.readers import offsets
from fastcrf.io.data.readers.batch import Batch
from fastcrf.io.data.readers.json_values import Records, json_records
from fastcrf.io.data.readers.list_cells import csv_records


def read_json(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    return read_records(json_records(blocks, request), layout, request)


def read_lists(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    return read_records(csv_records(blocks, layout, request), layout, request)


def read_records(groups: Iterable[Records], layout: Layout, request: Request) -> Iterator[Batch]:
    """Read tokens and labels, or text and spans, as the first sound record has them."""
    groups = iter(groups)
    if (first := next(groups, None)) is None:
        return
    groups = chain([first], groups)
    line, record = next((pair for pair in first if is_record(pair[1])), first[0])
    if has_a_tag_per_word(record) and not request.columns and request.labelled:
        groups = ([(line, _with_tokens(record)) for line, record in group] for group in groups)
        record = _with_tokens(record)
    if has_offsets(record, request):
        yield from offsets.read_records(groups, request)
        return
    try:
        reader = _Reader(record_layout(record, layout, request), request)
    except Unsettled as doubt:
        raise request.error(line, str(doubt)) from None
    yield from map(reader.batch, groups)


def _with_tokens(record: Any) -> Any:
    text = _value(record, "text")
    return record | {"tokens": words_of(text)} if isinstance(text, str) else record


class _Reader:
    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._request = layout, request
        self._input_keys = [layout.titles[column] for column in layout.inputs]
        has_labels = layout.label is not None and request.labelled
        self._label_key = layout.titles[layout.label or 0] if has_labels else None
        self._width: int | None = None  # columns per token; 0 for feature dicts

    def batch(self, records: Records) -> Batch:
        cells, labels, lines, lengths = list[list[Any]](), list[Any](), list[int](), list[int]()
        kept = []
        for line, record in records:
            columns = [_value(record, key) for key in self._input_keys]
            self._request.check_length(len(columns[0]) if isinstance(columns[0], list) else 0, line)
            try:
                tokens = self._tokens(columns)
                own_cells, own_labels = self._cells(tokens), self._labels(record, len(tokens))
            except ValueError as error:
                self._request.reject(line, str(error), (line, id(record)))
                continue
            cells.append(own_cells)
            labels += own_labels
            kept.append(record)
            lengths.append(len(tokens))
            lines += [line] * len(tokens)
        X: Table | list[Any] = cells
        if self._width != 0:
            X = table_of(list(chain.from_iterable(cells)), self._width or 1, lengths)
        gold = number_labels(labels) if self._label_key else None
        return Batch(self._layout, X, gold, lines, None, kept)

    def _tokens(self, columns: list[Any]) -> list[Any]:
        for key, column in zip(self._input_keys, columns, strict=True):
            if not isinstance(column, list):
                raise ValueError(f'each record must be an object with a list under "{key}"')
            if len(column) != len(columns[0]):
                raise ValueError(f'"{key}" must be a list of {len(columns[0])}, one per token')
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def _cells(self, tokens: list[Any]) -> list[Any]:
        if self._width == 1:
            try:
                return list(map(str.encode, tokens))
            except (TypeError, UnicodeEncodeError):
                pass  # the loop below names the token
        cells: list[Any] = []
        for t, token in enumerate(tokens):
            try:
                row = [] if isinstance(token, dict) else token_cells(token)
            except (TypeError, UnicodeEncodeError):
                raise ValueError(f"token {t} is {_shown(token)}, which is not text") from None
            self._width = len(row) if self._width is None else self._width
            if len(row) != self._width:
                raise ValueError(f"token {t} has {len(row)} columns, and others have {self._width}")
            cells += row or [token]
        return cells

    def _labels(self, record: dict[str, Any], n_tokens: int) -> list[Any]:
        if self._label_key is None:
            if self._request.labelled and any(_value(record, key) for key in LABEL_KEYS[:3]):
                raise ValueError("this record has labels, and the first has none")
            return []
        labels = _value(record, self._label_key)
        if not isinstance(labels, list) or len(labels) != n_tokens:
            raise ValueError(
                f'"{self._label_key}" must be a list of {n_tokens} labels, one per token'
            )
        if not set(map(type, labels)) <= {str, int, bool}:
            t = next(t for t, label in enumerate(labels) if not isinstance(label, (str, int)))
            raise ValueError(
                f"token {t} has the label {_shown(labels[t])}; use strings or integers"
            )
        return labels


def _value(record: Any, key: str) -> Any:
    """Look a key up, ignoring case."""
    if not isinstance(record, dict):
        return None
    if key in record:
        return record[key]
    return next((value for name, value in record.items() if name.lower() == key.lower()), None)


def _shown(value: Any) -> str:
    return json.dumps(value, default=repr)[:40]
