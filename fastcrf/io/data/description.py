"""Puts into words how a file was read: its format, its columns' roles and its first tokens."""

from collections.abc import Iterator
from typing import Any

from fastcrf.features.extractors.token_table import Table
from fastcrf.io.data.layout.parallel import AFTER_A_TAB, ELSEWHERE, ON_THE_NEXT_LINE
from fastcrf.io.data.layout.request import Layout
from fastcrf.io.data.readers.batch import Batch

_FIRST_TOKENS = 8
_FORMAT_NAMES = {
    "brat": "text with brat's annotations, cut into tokens and labelled in BIO",
    "conll": "CoNLL columns",
    "conllu": "CoNLL-U",
    "crfsuite": "CRFsuite's attributes",
    "csv": "CSV with a token per row",
    "inline": "a sequence per line, with the label after each word",
    "jsonl": "JSON with a list of tokens per record",
    "lists": "CSV with a sequence per row",
    "offsets": "text with spans as offsets, cut into tokens and labelled in BIO",
    "parallel": "a sequence per line",
    "parquet": "Parquet with a list of tokens per row",
    "pubtator": "PubTator's articles, cut into tokens and labelled in BIO",
    "text": "raw text, a sequence per line",
}
_DELIMITER_NAMES = {"": "blanks", "\t": "tabs"}
_LABEL_PLACES = {
    AFTER_A_TAB: "with its labels after a tab",
    ON_THE_NEXT_LINE: "with its labels on the next",
    ELSEWHERE: "between blanks",
}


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
    parts = [_FORMAT_NAMES[layout.format]]
    if layout.format in ("conll", "csv", "lists", "inline") and (layout.width != 1):
        parts.append(f"split at {_DELIMITER_NAMES.get(layout.delimiter, repr(layout.delimiter))}")
    if layout.format == "parallel":
        other_file = "".join(f"with its labels in {path}" for path in layout.titles[1:])
        parts.append(other_file or _LABEL_PLACES[layout.delimiter])
    if layout.header:
        parts.append(f"a header on line {layout.header}")
    if layout.has_comments:
        parts.append("comments")
    yield ", ".join(parts)
    if not layout.inputs:
        return
    used = {*layout.inputs, *layout.sequence_ids, layout.label, *layout.joined}
    roles = {
        "words": layout.inputs[:1],
        "inputs": layout.inputs[1:],
        "labels": [] if layout.label is None else layout.joined or [layout.label],
        "ids": layout.sequence_ids,
        "unused": [c for c in range(layout.width) if c not in used and layout.format != "conllu"],
    }
    for role, columns in roles.items():
        if columns:
            more = f" and {len(columns) - 8} more" if len(columns) > 8 else ""
            yield f"  {role:9}{', '.join(_column(layout, c) for c in columns[:8])}{more}"


def _column(layout: Layout, column: int) -> str:
    if layout.has_label_last and column == layout.label:
        return "the last column"
    held = dict(layout.left_out).get(column)
    return layout.column_name(column) + (f" ({held})" if held else "")
