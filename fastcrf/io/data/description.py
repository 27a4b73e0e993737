"""Puts into words how a file was read: its format, its columns' roles and its first tokens."""

from collections.abc import Iterable, Iterator
from typing import Any

from fastcrf.features.extractors.token_table import Table
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.formats.table import BY_NAME
from fastcrf.io.data.layout.request import Layout

_FIRST_TOKENS = 8


def first_tokens(batch: Batch) -> list[str]:
    n, X = min(_FIRST_TOKENS, len(batch.lines)), batch.X
    if isinstance(X, Table):
        cells = X.spans[:n].tolist()
        words = [
            "|".join(X.text[at : at + size].tobytes().decode()[:30] for at, size in row[:4])
            for row in cells
        ]
    else:
        tokens = [token for sequence in X[:n] for token in sequence][:3]
        words = [
            "{" + ", ".join([*map(repr, list(token)[:3]), "..."][: len(token)]) + "}"
            for token in tokens
        ]
    if batch.labels is None:
        return words
    entries = batch.labels.entries()
    return [
        f"{word}/{label_text(entries[j])}" for word, j in zip(words, batch.labels.ids, strict=False)
    ]


def label_text(entry: Any) -> str:
    if isinstance(entry, frozenset):
        return "|".join(sorted(map(str, entry)))
    return "?" if entry is None else str(entry)


def described(layout: Layout) -> Iterator[str]:
    roles = layout.roles
    yield ", ".join([layout.kind or BY_NAME[roles.format].description, *layout.details])
    used = {*roles.inputs, *layout.ids, *(field.column for field in roles.labels)}
    labels = [layout.column_name(c) + (key and f", key {key!r}") for c, key in roles.labels]
    names = {
        "words": _names(layout, roles.inputs[:1]),
        "inputs": _names(layout, roles.inputs[1:]),
        "labels": ["the last column"] if roles.has_label_last else labels,
        "ids": _names(layout, layout.ids),
        "unused": _names(
            layout, [c for c in range(roles.width) if c not in used and roles.format != "conllu"]
        ),
    }
    for role, columns in names.items():
        if columns:
            more = f" and {len(columns) - 8} more" if len(columns) > 8 else ""
            yield f"  {role:9}{', '.join(columns[:8])}{more}"


def _names(layout: Layout, columns: Iterable[int]) -> list[str]:
    held = dict(layout.left_out)
    return [layout.column_name(c) + (f" ({held[c]})" if c in held else "") for c in columns]
