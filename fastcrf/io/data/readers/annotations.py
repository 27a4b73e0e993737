"""Finds the text and the spans in a record of doccano, Prodigy, Label Studio or spaCy."""

import json
from typing import Any, NamedTuple

from fastcrf.io.data.layout.request import Request

_SPAN_KEYS = ("entities", "ents", "spans", "label", "labels", "annotations", "completions")


class Mark(NamedTuple):
    """A span as a tool wrote it, in the tool's way of counting."""

    start: int
    end: int
    kind: str
    text: str | None  # what it covers, if the tool says so


class Annotated(NamedTuple):
    """The text, tokens and spans of one record, whichever tool wrote it."""

    record: dict[str, Any]
    text: str
    tokens: list[Any] | None
    marks: list[Mark] | None  # None if the record has no key for them
    is_rejected: bool = False
    n_annotators: int = 1


def annotated(record: Any, request: Request) -> Annotated:
    if isinstance(record, list) and len(record) == 2 and isinstance(record[1], dict):
        record = {"text": record[0], **record[1]}  # spaCy's (text, {"entities": ...})
    if not isinstance(record, dict):
        raise ValueError('each record must be an object, as in {"text": "...", "label": [...]}')
    tokens = record.get("tokens")
    found = Annotated(
        record, _text(record, request), tokens if isinstance(tokens, list) else None, None
    )
    if not request.labelled:
        return found
    if record.get("answer") in ("reject", "ignore"):
        return found._replace(is_rejected=True)
    wanted = request.wanted_label if request.wanted_label in record else request.label_column
    keys = [key for key in (_SPAN_KEYS if wanted is None else [wanted]) if key in record]
    items: Any = next((record[key] for key in keys if record[key]), [])
    if isinstance(items, dict):  # spaCy's groups of spans
        items = [span for group in items.values() if isinstance(group, list) for span in group]
    if not isinstance(items, list):
        raise ValueError(_not_a_span(items))
    is_task = isinstance(record.get("data"), dict)
    if is_task or any(isinstance(item, dict) and "result" in item for item in items):
        return _label_studio(found, items) if keys else found
    kept = [item for item in items if not isinstance(item, dict) or item.get("answer") != "reject"]
    return found._replace(marks=list(map(_mark, kept)) if keys or "answer" in record else None)


def _text(record: dict[str, Any], request: Request) -> str:
    data = record.get("data")
    fields = {**record, **data} if isinstance(data, dict) else record
    texts = {key.lower(): value for key, value in fields.items() if isinstance(value, str)}
    usual_keys = ["text", "data"]
    if isinstance(data, dict):  # Label Studio's, whose only string is the text under any name
        data_keys = [key.lower() for key in data if isinstance(data[key], str)]
        if len(data_keys) == 1:
            usual_keys += data_keys
    keys = [str(c).lower() for c in request.columns] or usual_keys
    text = next((texts[key] for key in keys if key in texts), None)
    if text is None:
        raise ValueError(f'the record has no "{keys[0]}"; name the key of the text with --columns')
    return text


def _label_studio(found: Annotated, annotations: list[Any]) -> Annotated:
    """Take the annotation that is marked as the truth, or else the first."""
    done = [
        item for item in annotations if isinstance(item, dict) and not item.get("was_cancelled")
    ]
    if not done:
        return found._replace(is_rejected=True)
    chosen = next((item for item in done if item.get("ground_truth")), done[0])
    results = chosen.get("result")
    values = (
        [result.get("value") for result in results if isinstance(result, dict)]
        if isinstance(results, list)
        else []
    )
    marks = [_mark(value) for value in values if isinstance(value, dict) and value.get("labels")]
    return found._replace(marks=marks, n_annotators=len(done))


def _mark(item: Any) -> Mark:
    start = end = kind = text = None
    if isinstance(item, (list, tuple)) and len(item) >= 3:
        start, end, kind = item[:3]
    elif isinstance(item, dict):
        start, end = (item.get(side, item.get(f"{side}_offset")) for side in ("start", "end"))
        kind = next((item[key] for key in ("label", "labels", "type") if key in item), None)
        kind, text = kind[0] if isinstance(kind, list) and kind else kind, item.get("text")
    if not (type(start) is int and type(end) is int and type(kind) in (str, int) and kind != ""):
        raise ValueError(_not_a_span(item))
    return Mark(start, end, str(kind), text if isinstance(text, str) else None)


def _not_a_span(item: Any) -> str:
    return (
        f'{json.dumps(item, default=repr)[:60]} is not a span such as [0, 4, "PER"] or '
        '{"start": 0, "end": 4, "label": "PER"}; name the key of the spans with --label-column'
    )
