"""Records with a list of tokens and a list of labels, from JSON or from a table of lists."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from fastcrf.core.columns import LABELS_OR_IDS, TOKENS, Column, first_of, is_tag, key_of
from fastcrf.features.extractors.token_table import Table, table_of, token_cells
from fastcrf.io.data.batch import Batch, Records, labels_in
from fastcrf.io.data.formats import text_records
from fastcrf.io.data.formats.annotations import keys_of_spans
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.roles import choose_roles
from fastcrf.io.data.layout.rows import words_of
from fastcrf.io.data.layout.sample import Sample

_SAMPLE_RECORDS, _SAMPLE_TOKENS = 100, 200  # the second is of each record
_LABEL_KEYS = ("tags", "labels", "ner_tags")  # which must hold labels, if no other key does
_TOKEN_KEYS = ("tokens", *TOKENS, "sentence")
_TEXT_KEYS = ("text", "content")


def read_records(groups: Iterable[Records], layout: Layout, request: Request) -> Iterator[Batch]:
    """Read tokens and labels, or text and spans, as the first sound records have them."""
    groups = iter(groups)
    if (first := next(groups, None)) is None:
        return
    groups, head = chain([first], groups), first[:_SAMPLE_RECORDS]
    head = [pair for pair in head if is_record(pair[1], request)] or head
    records = [record for _, record in head]
    if _has_a_tag_per_word(records[0]) and not request.columns and request.labelled:
        groups = ([(line, _with_tokens(record)) for line, record in group] for group in groups)
        records = list(map(_with_tokens, records))
    try:
        if (text_key := _text_key(records[0], request)) is None:
            chosen = choose_roles(_sample(records, request), request)
            text_key = _tokens_with_spans(records, chosen, request)
        if text_key is not None:
            batches = text_records.read(groups, records, text_key, request)
        else:
            reader = _Reader(chosen._replace(kind=layout.kind, details=layout.details), request)
            batches = map(reader.batch, groups)
    except Unsettled as doubt:
        doubt.line = head[0][0]
        raise
    yield from batches


def _chosen_keys(request: Request) -> list[str]:
    return [key_of(str(key)) for key in request.columns[:1] or request.stored_titles[:1]]


def is_record(value: Any, request: Request) -> bool:
    if not isinstance(value, dict):  # spaCy writes [text, {"entities": ...}]
        return isinstance(value, list) and list(map(type, value)) == [str, dict]
    if isinstance(value.get("tokens"), list) or isinstance(value.get("text"), str):
        return True
    chosen = _chosen_keys(request)
    return any(
        (isinstance(item, str) and (key in (*_TEXT_KEYS, "data") or key_of(key) in chosen))
        or (isinstance(item, list) and key_of(key) in (*_TOKEN_KEYS, *chosen))
        for key, item in value.items()
    )


def _is_labels(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, (str, int)) for item in value)


def _has_a_tag_per_word(record: Any) -> bool:
    """Say if a record has no tokens, but a text and a label for each of its words."""
    if not isinstance(record, dict) or not isinstance(text := record.get("text"), str):
        return False
    tags = next((record[key] for key in _LABEL_KEYS if key in record), None)
    has_tags = _is_labels(tags) and bool(tags) and any(is_tag(str(tag)) for tag in tags or ())
    has_tokens = any(isinstance(record.get(key), list) for key in _TOKEN_KEYS)
    return has_tags and not has_tokens and len(tags or ()) == len(words_of(text))


def _with_tokens(record: Any) -> Any:
    text = _value(record, "text")
    return record | {"tokens": words_of(text)} if isinstance(text, str) else record


def _text_key(record: Any, request: Request) -> str | None:
    """Return the key of a text, or "" if it is a usual one, or None if the tokens count."""
    if isinstance(record, list):
        return "" if is_record(record, request) else None
    if not isinstance(record, dict) or request.takes_attributes:
        return None
    keys = {key_of(key): key for key in record}
    values = {key_of(key): value for key, value in record.items()}
    for chosen in _chosen_keys(request):
        if request.columns or (chosen in values and chosen not in _TEXT_KEYS):
            is_text = isinstance(values.get(chosen), str) or (
                chosen not in values and isinstance(values.get("data"), dict)
            )
            if is_text and (request.columns or not isinstance(values.get("tokens"), list)):
                return keys.get(chosen, str(request.columns[0] if request.columns else ""))
            if request.columns or not isinstance(values.get("text"), str):
                return None
    tokens = next((values[k] for k in _TOKEN_KEYS if isinstance(values.get(k), list)), None)
    if tokens is None:
        has_text = any(isinstance(values.get(key), str) for key in _TEXT_KEYS)
        return "" if has_text or isinstance(values.get("data"), (str, dict)) else None
    wanted = [str(request.label_column), *map(request.stored.flag_for, request.stored.labels)]
    labels = [values.get(key_of(key)) for key in (*",".join(wanted).split(","), *LABELS_OR_IDS)]
    if not isinstance(values.get("text"), str) or any(v and _is_labels(v) for v in labels):
        return None
    has_bounds = any(isinstance(token, dict) and "start" in token for token in tokens[:1])
    return "" if has_bounds or values.keys() & {"spans", "entities", "ents"} else None


def _sample(records: Sequence[Any], request: Request) -> Sample:
    """Each key is a column. One that has no string or integer for each token counts as an id."""
    if not isinstance(records[0], dict) or not records[0]:
        raise Unsettled('each record must be an object, as in {"tokens": [...], "tags": [...]}')
    titles = list(records[0])
    rows = [[_value(r, title) for title in titles] for r in records if isinstance(r, dict)]
    keys = [key_of(t) if isinstance(value, list) else "" for t, value in records[0].items()]
    word = first_of([*_chosen_keys(request), *_TOKEN_KEYS], keys)
    rows = [row for row in rows if isinstance(row[word or 0], list)] if word is not None else []
    columns, misfits = [], []
    for c, title in enumerate(titles):
        sizes = [len(row[word or 0]) for row in rows]
        fits = [_is_labels(row[c]) and len(row[c]) == n for row, n in zip(rows, sizes, strict=True)]
        runs = (
            list(map(str, row[c][:_SAMPLE_TOKENS])) if fit else [""] * min(n, _SAMPLE_TOKENS)
            for row, n, fit in zip(rows, sizes, fits, strict=True)
        )
        columns.append(Column(list(filter(None, runs)), title))
        filled = [fit for fit, n in zip(fits, sizes, strict=True) if n]
        misfits += [c] * (c != word and (not keys[c] or 2 * sum(filled) < len(filled)))
    if not any(keys[c] in LABELS_OR_IDS for c in range(len(keys)) if c not in misfits):
        misfits = [c for c in misfits if titles[c].lower() not in _LABEL_KEYS]  # they are flaws
    return Sample("jsonl", columns, misfits, False, False, word_titles=_TOKEN_KEYS)


def _tokens_with_spans(records: Sequence[Any], layout: Layout, request: Request) -> str | None:
    """Return the key of the tokens, if spans stand in place of a label for each."""
    roles = layout.roles
    with_spans = {
        key for record in records if isinstance(record, dict) for key in keys_of_spans(record)
    }
    with_spans -= {roles.titles[c] for c in roles.inputs}
    has_spans = with_spans if roles.label is None else roles.titles[roles.label] in with_spans
    is_wanted = request.labelled and not request.takes_attributes
    return roles.titles[roles.inputs[0]] if is_wanted and (has_spans or request.span_keys) else None


class _Reader:
    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._request = layout, request
        titles, labels = layout.roles.titles, layout.roles.labels * request.labelled
        self._input_keys = [titles[column] for column in layout.roles.inputs]
        self._label_keys = {column: titles[column] for column, _ in labels}
        self._width: int | None = None  # columns per token; 0 for feature dicts

    def batch(self, records: Records) -> Batch:
        cells, lines, lengths, kept = list[list[Any]](), list[int](), list[int](), []
        labels: dict[int, list[Any]] = {column: [] for column in self._label_keys}
        for line, record in records:
            columns = [_value(record, key) for key in self._input_keys]
            self._request.check_length(len(columns[0]) if isinstance(columns[0], list) else 0, line)
            try:
                tokens = self._tokens(columns)
                own_cells = self._cells(tokens)
                own_labels = [
                    _labels(record, key, len(tokens)) for key in self._label_keys.values()
                ]
                is_unread = self._request.labelled and not labels
                if is_unread and any(_value(record, key) for key in _LABEL_KEYS):
                    raise ValueError("this record has labels, and the first has none")
            except ValueError as error:
                self._request.reject(line, str(error), (line, id(record)))
                continue
            cells.append(own_cells)
            for column, more in zip(labels.values(), own_labels, strict=True):
                column += more
            kept.append(record)
            lengths.append(len(tokens))
            lines += [line] * len(tokens)
        X: Table | list[Any] = cells
        if self._width != 0:
            X = table_of(list(chain.from_iterable(cells)), self._width or 1, lengths)
        gold = labels_in(labels.__getitem__, lines, self._layout, self._request)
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


def _labels(record: dict[str, Any], key: str, n_tokens: int) -> list[Any]:
    labels = _value(record, key)
    if not isinstance(labels, list) or len(labels) != n_tokens:
        raise ValueError(f'"{key}" must be a list of {n_tokens} labels, one per token')
    if not set(map(type, labels)) <= {str, int, bool}:
        t = next(t for t, label in enumerate(labels) if not isinstance(label, (str, int)))
        raise ValueError(f"token {t} has the label {_shown(labels[t])}; use strings or integers")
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
