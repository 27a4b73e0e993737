"""Settles which keys of a record, in JSON or in a row of lists, hold the tokens and the labels."""

import csv
import re
from collections.abc import Sequence
from typing import Any

from fastcrf.io.data.layout import header as titled
from fastcrf.io.data.layout.evidence import is_tag
from fastcrf.io.data.layout.header import Header, first_of, key_of, place_of
from fastcrf.io.data.layout.request import Layout, Request, Unsettled
from fastcrf.io.data.layout.roles import chosen_inputs, trained_inputs
from fastcrf.io.data.layout.rows import csv_cells, words_of

LABEL_KEYS = ("tags", "labels", "ner_tags")
_TOKEN_KEYS = ("tokens", *titled.TOKENS, "sentence")
_LABEL_KEYS = (*map(key_of, LABEL_KEYS), *titled.LABELS, *titled.LABEL_IDS, "nerlabels", "biotags")
_TEXT_KEYS = ("text", "content")
_LABEL_WORDS = re.compile("tag|label|^ner|entit|slot")  # in a key
_LIST = re.compile(r"""\[\s*(["'{\[].|-?\d+[ ,\]])""")
_LIST_OF_WORDS = re.compile(r"""\[(['"]).+\1[,\s]+['"]""")


def words_and_labels(titles: Sequence[str], request: Request) -> tuple[int | None, int | None]:
    """Return the columns that would hold them, in a table with a sequence per row."""
    keys = [key_of(title) if "#" not in title else "" for title in titles]  # not "Sentence #"
    words, labels = (key_of(str(c)) for c in ((*request.columns, None)[0], request.label_column))
    return first_of([words, *titled.TOKENS, "sentence"], keys), first_of(
        [labels, *titled.LABELS], keys
    )


def has_a_sequence_per_row(header: Header, below: Sequence[str], request: Request) -> bool:
    """Say if a table's cells hold lists, or sentences and as many labels."""
    lines = [line + "\n" for line in below if line.strip(header.delimiter + " ")]
    try:
        first = next(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True), [])
    except csv.Error:
        first = csv_cells(lines[0], header.delimiter)
    n_lists = sum(bool(_LIST.match(cell)) for cell in first)
    word, label = words_and_labels(header.titles, request)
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


def _is_labels(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, (str, int)) for item in value)


def _is_text_and_spans(record: Any) -> bool:
    """Say if a record is spaCy's pair, ``[text, {"entities": ...}]``."""
    return isinstance(record, list) and list(map(type, record)) == [str, dict]


def is_record(value: Any) -> bool:
    if not isinstance(value, dict):
        return _is_text_and_spans(value)
    return any(isinstance(value.get(key), str) for key in (*_TEXT_KEYS, "data")) or any(
        isinstance(item, list) and key_of(key) in _TOKEN_KEYS for key, item in value.items()
    )


def records_inside(value: Any) -> list[Any]:
    """Return the records that one JSON object holds, if it is no record itself.

    They may be a list under one of its keys, or columns as pandas writes them by default.
    """
    if not isinstance(value, dict) or not value or is_record(value):
        return []
    first, *others = columns = list(value.values())
    if all(isinstance(column, dict) for column in columns):
        if all(key.isdecimal() for key in value):  # pandas' orient="index"
            return columns
        if all(map(str.isdecimal, first)) and all(c.keys() == first.keys() for c in others):
            return [{key: column[row] for key, column in value.items()} for row in first]
        return [] if others else records_inside(first)
    lists = [[item for item in c if item is not None] for c in columns if isinstance(c, list)]
    of_records = [items for items in lists if items and all(map(is_record, items))]
    # Beside the text of a record whose key is unusual, its spans would pass for records.
    are_spans = any("start" in item for items in of_records for item in items[:1])
    return of_records[0] if len(of_records) == 1 and not are_spans else []


def has_a_tag_per_word(record: Any) -> bool:
    """Say if a record has no tokens, but a text and a label for each of its words."""
    if not isinstance(record, dict) or not isinstance(text := record.get("text"), str):
        return False
    tags = next((record[key] for key in LABEL_KEYS if key in record), None)
    has_tags = _is_labels(tags) and bool(tags) and any(is_tag(str(tag)) for tag in tags or ())
    has_tokens = any(isinstance(record.get(key), list) for key in _TOKEN_KEYS)
    return has_tags and not has_tokens and len(tags or ()) == len(words_of(text))


def has_offsets(record: Any, request: Request) -> bool:
    """Say if a record is text with spans in it, and not tokens with a label each."""
    if isinstance(record, list):
        return _is_text_and_spans(record)
    if not isinstance(record, dict) or request.takes_attributes:
        return False
    values = {key_of(key): value for key, value in record.items()}
    tokens = next((values[k] for k in _TOKEN_KEYS if isinstance(values.get(k), list)), None)
    chosen = [values.get(key_of(str(column))) for column in request.columns]
    if chosen:
        return isinstance(chosen[0], str)
    if tokens is None:
        has_text = any(isinstance(values.get(key), str) for key in _TEXT_KEYS)
        return has_text or isinstance(values.get("data"), (str, dict))
    labels = [values.get(key) for key in (key_of(str(request.wanted_label)), *_LABEL_KEYS)]
    if not isinstance(values.get("text"), str) or any(
        value and _is_labels(value) for value in labels
    ):
        return False
    has_bounds = any(isinstance(token, dict) and "start" in token for token in tokens[:1])
    return has_bounds or bool(values.keys() & {"spans", "entities", "ents"})


def record_layout(record: Any, layout: Layout, request: Request) -> Layout:
    """Choose the inputs and the label among a record's keys, which serve as column titles."""
    if not isinstance(record, dict):
        raise Unsettled('each record must be an object, as in {"tokens": [...], "tags": [...]}')
    titles, trained = tuple(record), request.trained
    keys = [key_of(key) if isinstance(record[key], list) else "" for key in titles]
    word = first_of(_TOKEN_KEYS, keys)
    if request.columns:
        inputs = chosen_inputs(request, titles, len(titles))
    elif trained and trained.titles and not _has_rows(record, titles, word):
        inputs = trained_inputs(request, titles, word)
    elif word is None:
        advice = 'write a record for each sequence, as in {"tokens": [...], "tags": [...]}'
        if any(map(_may_be_words, record.values())):
            advice = "name the key with --columns"
        raise Unsettled(
            f'there is no list under "tokens" or "words", and no "text", among: '
            f"{', '.join(titles[:20])}; {advice}"
        )
    else:
        inputs = (word,)
    layout = layout._replace(titles=titles, width=len(titles), inputs=inputs)
    if not request.labelled:
        return layout
    if request.wanted_label is not None:
        return layout._replace(label=place_of(request.wanted_label, titles, len(titles)))
    usual = [key_of(trained.label_title)] if trained and trained.label_title else []
    others = ["" if c in inputs else key_of(title) for c, title in enumerate(titles)]
    label = first_of([*usual, *map(key_of, LABEL_KEYS)], others)
    # The keys that could hold the labels: lists of strings or integers, one for each token.
    tokens, fitting = record[titles[inputs[0]]], list[int]()
    if isinstance(tokens, list):
        fitting = [
            c
            for c, value in enumerate(record.values())
            if c not in inputs and _is_labels(value) and len(value) == len(tokens)
        ]
    if label is None:
        label = next((c for key in _LABEL_KEYS for c in fitting if keys[c] == key), None)
    if label is None and len(fitting) == 1 and keys[fitting[0]] in titled.FEATURES:
        label = fitting[0]
    return layout._replace(label=_unusual_label(record, fitting) if label is None else label)


def _may_be_words(value: Any) -> bool:
    if isinstance(value, list):
        return not any(isinstance(item, dict) for item in value[:1])
    return isinstance(value, str) and (" " in value or not value.isascii())


def _unusual_label(record: dict[str, Any], fitting: list[int]) -> int | None:
    """Choose among lists with unusual keys. Refuse annotations that would be lost in silence."""
    titles, values = list(record), list(record.values())
    likely = [
        c
        for c in fitting
        if _LABEL_WORDS.search(key_of(titles[c]))
        or (values[c] and all(is_tag(str(item)) for item in values[c]))
    ]
    if len(likely) > 1:
        options = " or ".join(repr(titles[c]) for c in likely)
        raise Unsettled(f"the labels may be under {options}; choose one with --label-column")
    lost = [key for key in titles if record[key] and key_of(key) in ("spans", "entities", "ents")]
    if lost and not likely:
        raise Unsettled(
            f'the record has "{lost[0]}", but no "text" for offsets to count in; add the text and '
            'offsets in characters, or write a label for each token under "tags"'
        )
    return likely[0] if likely else None


def _has_rows(record: dict[str, Any], titles: tuple[str, ...], word: int | None) -> bool:
    """Say if each token is a list of columns, which are then matched by position, not by title."""
    return word is not None and any(isinstance(token, list) for token in record[titles[word]][:1])
