"""JSON Lines: an object per sequence, with "tokens" and "tags", "labels" or "ner_tags"."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from fastcrf.core.text_files import Block
from fastcrf.features.labels import number_labels
from fastcrf.features.recipes.token_table import Table, table_of, token_cells
from fastcrf.io.readers.batch import Batch, Request

_LABEL_KEYS = ("tags", "labels", "ner_tags")


class _Reader:
    """Holds what the first record settled: the labels' key, and the tokens' form."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self.label_key: str | None = None
        self.width: int | None = None  # columns per token; 0 for feature dicts
        self._started = False

    def parse(self, line: str) -> tuple[dict[str, Any], list[Any], list[Any]]:
        """Return a record, its tokens' cells or feature dicts, and its labels."""
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", "too deep")
            raise ValueError(f"not JSON ({reason}); each line must hold one whole object") from None
        keys = (
            {key.lower(): value for key, value in record.items()}
            if isinstance(record, dict)
            else {}
        )
        tokens = keys.get("tokens")
        if not isinstance(tokens, list):
            raise ValueError('each line must be an object with a list under "tokens"')
        return record, self._cells(tokens), self._labels(keys, len(tokens))

    def _cells(self, tokens: list[Any]) -> list[Any]:
        cells: list[Any] = []
        for t, token in enumerate(tokens):
            try:
                row = [] if isinstance(token, dict) else token_cells(token)
            except (TypeError, UnicodeEncodeError):
                raise ValueError(
                    f"token {t} is {json.dumps(token)[:40]}, which is not text"
                ) from None
            self.width = len(row) if self.width is None else self.width
            if len(row) != self.width:
                raise ValueError(f"token {t} has {len(row)} columns, and others have {self.width}")
            cells += row or [token]
        return cells

    def _labels(self, keys: dict[str, Any], n_tokens: int) -> list[Any]:
        if not self._request.labelled:
            return []
        if not self._started:
            wanted = self._request.label_column
            found = next((key for key in _LABEL_KEYS if key in keys), None)
            self.label_key, self._started = str(wanted).lower() if wanted else found, True
        if self.label_key is None:
            if any(key in keys for key in _LABEL_KEYS):
                raise ValueError("this record has labels, and the first has none")
            return []
        labels = keys.get(self.label_key)
        if not isinstance(labels, list) or len(labels) != n_tokens:
            raise ValueError(
                f'"{self.label_key}" must be a list of {n_tokens} labels, one per token'
            )
        for t, label in enumerate(labels):
            if not isinstance(label, (str, int)):
                raise ValueError(
                    f"token {t} has the label {json.dumps(label)}; use strings or integers"
                )
        return labels


def read(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    reader = _Reader(request)
    for block in blocks:
        records, cells, labels, lines = [], [], [], list[int]()
        lengths = list[int]()
        for number, line in block.lines():
            if not line.strip():
                continue
            try:
                record, own_cells, own_labels = reader.parse(line)
            except ValueError as error:
                raise request.error(number, str(error)) from None
            records.append(record)
            cells.append(own_cells)
            labels += own_labels
            lengths.append(len(own_cells) // (reader.width or 1))
            lines += [number] * lengths[-1]
        if records:
            X: Table | list[Any] = cells
            if reader.width != 0:
                X = table_of([cell for own in cells for cell in own], reader.width or 1, lengths)
            gold = number_labels(labels) if reader.label_key else None
            yield Batch(X, gold, lines, None, records=records)
