"""Finds the text and the spans in a JSON record, in the shapes that annotation tools export."""

import contextlib
import json
from typing import Any, NamedTuple

from fastcrf.io.data.layout.header import key_of
from fastcrf.io.data.layout.request import Request

_SPAN_KEYS = (
    *("entities", "ents", "spans", "label", "labels"),
    *("annotations", "annotation", "completions"),
)
# Keys that hold offsets, but no gold spans.
_OTHER_KEYS = ("tokens", "predicted", "predictions", "relations", "sents", "token_offsets")
# The keys of one span, as `key_of` writes them.
_STARTS = ("start", "startoffset", "begin", "startidx", "startchar", "startpos", "startindex")
_ENDS = ("end", "endoffset", "endidx", "endchar", "endpos", "endindex")
_PAIRS = ("span", "offsets", "offset", "position", "pos")
_KINDS = ("label", "labels", "type", "entitytype", "entitygroup", "tag", "category", "entity")
_NAMES = ("text", "name", "mention", "entity", "word", "value")  # may be what the span covers


class Mark(NamedTuple):
    """A span as a tool wrote it, in the tool's way of counting."""

    start: int
    end: int
    kind: str
    text: str | None  # what it covers, if the tool says so
    line: int | None = None  # if it has one to itself


class Annotated(NamedTuple):
    """The text, tokens and spans of one record, whichever tool wrote it."""

    record: dict[str, Any]
    text: str
    tokens: list[Any] | None
    marks: list[Mark] | None  # None if the record has no key for them
    notes: tuple[str, ...] = ()  # what was guessed or left out
    is_rejected: bool = False


def annotated(record: Any, request: Request) -> Annotated:
    """Look for the spans under the chosen key or the usual ones, and then under any other."""
    if isinstance(record, list) and len(record) == 2 and isinstance(record[1], dict):
        record = {"text": record[0], **record[1]}  # spaCy's (text, {"entities": ...})
    if not isinstance(record, dict):
        raise ValueError('each record must be an object, as in {"text": "...", "label": [...]}')
    tokens, text = record.get("tokens"), _text(record, request)
    found = Annotated(record, text, tokens if isinstance(tokens, list) else None, None)
    if not request.labelled:
        return found
    if record.get("answer") in ("reject", "ignore"):
        return found._replace(is_rejected=True)
    wanted = request.wanted_label if request.wanted_label in record else request.label_column
    keys = [key for key in (_SPAN_KEYS if wanted is None else [wanted]) if key in record]
    items: Any = next((record[key] for key in keys if record[key]), [])
    is_label_studio = isinstance(record.get("data"), dict)
    if is_label_studio or any(
        isinstance(item, dict) and "result" in item for item in _listed(items)
    ):
        return _label_studio(found, _listed(items)) if keys else found
    try:
        marks = _marks(items, text)
    except ValueError:  # "label" may be the whole text's, beside a key for the spans
        if wanted is None and (elsewhere := _under_another_key(found)):
            return elsewhere
        raise
    if not marks and wanted is None and (elsewhere := _under_another_key(found)):
        return elsewhere
    return found._replace(marks=marks if keys or "answer" in record else None)


def _listed(items: Any) -> list[Any]:
    return items if isinstance(items, list) else []


def _text(record: dict[str, Any], request: Request) -> str:
    data = record.get("data")
    fields = {**record, **data} if isinstance(data, dict) else record
    texts = {key.lower(): value for key, value in fields.items() if isinstance(value, str)}
    usual_keys = ["text", "data", "content"]
    if isinstance(data, dict):  # Label Studio's, whose only string is the text under any name
        data_keys = [key.lower() for key in data if isinstance(data[key], str)]
        if len(data_keys) == 1:
            usual_keys += data_keys
    keys = [str(c).lower() for c in request.columns] or usual_keys
    text = next((texts[key] for key in keys if key in texts), None)
    if text is None:
        advice = f"name its key with --columns, such as {next(iter(texts))}" if texts else "add it"
        raise ValueError(f'the record has no "{keys[0]}"; {advice}')
    return text


def _under_another_key(found: Annotated) -> Annotated | None:
    """Look for spans under any key, so that an annotated text is not read as having none."""
    readable, unreadable = {}, []
    for key, value in found.record.items():
        if key not in _OTHER_KEYS and isinstance(value, (list, dict)) and value:
            with contextlib.suppress(ValueError):
                readable[key] = _marks(value, found.text)
            if key not in readable and key not in _SPAN_KEYS and _has_offsets(value):
                unreadable.append(key)
    keys = [key for key, marks in readable.items() if marks]
    if len(keys) > 1:
        options = " or ".join(map(repr, keys))
        raise ValueError(f"the spans may be under {options}; choose one with --label-column")
    if keys:
        note = f"the spans under {keys[0]!r} were taken for the labels"
        return found._replace(marks=readable[keys[0]], notes=(note,))
    if unreadable and not any(key in found.record for key in _SPAN_KEYS):
        raise ValueError(_not_a_span(found.record[unreadable[0]]))
    return None


def _has_offsets(value: Any, depth: int = 0) -> bool:
    """Say if a value holds a list or object with two integers, inside another."""
    if not isinstance(value, (list, dict)) or depth > 4:
        return False
    items = list(value.values()) if isinstance(value, dict) else value
    is_range = depth > 0 and sum(type(item) is int for item in items) >= 2
    return is_range or any(_has_offsets(item, depth + 1) for item in items[:20])


def _label_studio(found: Annotated, annotations: list[Any]) -> Annotated:
    """Take the annotation that is marked as the truth, or else the first."""
    done = [
        item for item in annotations if isinstance(item, dict) and not item.get("was_cancelled")
    ]
    if not done:
        return found._replace(is_rejected=True)
    chosen = next((item for item in done if item.get("ground_truth")), done[0])
    values = [item.get("value") for item in _listed(chosen.get("result")) if isinstance(item, dict)]
    spans = [value for value in values if isinstance(value, dict) and value.get("labels")]
    notes = ("of a record's several annotations, only one was used",) * (len(done) > 1)
    return found._replace(marks=_marks(spans, found.text), notes=notes)


def _marks(items: Any, text: str) -> list[Mark]:
    if isinstance(items, dict):
        items = [span for key, group in items.items() for span in _spans_of_group(key, group)]
    if not isinstance(items, list):
        raise ValueError(_not_a_span(items))
    marks: list[Mark] = []
    for item in items:
        match item:
            case {"answer": "reject"}:
                pass
            case {"points": list(points), "label": label}:  # DataTurks' ends are inclusive
                inclusive = (_mark({"label": label} | _fields(point), text, 1) for point in points)
                marks += inclusive if label else ()
            case _:
                marks.append(_mark(item, text))
    return marks


def _fields(item: Any) -> dict[str, Any]:
    return {key_of(key): value for key, value in item.items()} if isinstance(item, dict) else {}


def _spans_of_group(key: str, group: Any) -> list[Any]:
    """Read spaCy's {group: [span]}, {kind: [[start, end]]} or {kind: {name: [[start, end]]}}."""
    if isinstance(group, dict) and all(isinstance(pairs, list) for pairs in group.values()):
        return [{"span": p, "name": name, "label": key} for name in group for p in group[name]]
    if not isinstance(group, list):
        raise ValueError(_not_a_span({key: group}))
    return [[*span, key] if isinstance(span, list) and len(span) == 2 else span for span in group]


def _mark(item: Any, text: str, past_end: int = 0) -> Mark:
    """`past_end` is 1 if the end is known to be inclusive. The span's words may show that too."""
    start = end = kind = None
    fields = _fields(item)
    if isinstance(item, (list, tuple)) and len(item) >= 3:
        start, end, kind = item[:3]
    elif fields:
        start, end, kind, pair = (
            next((fields[key] for key in keys if key in fields), None)
            for keys in (_STARTS, _ENDS, _KINDS, _PAIRS)
        )
        if start is None and isinstance(pair, list) and len(pair) == 2:
            start, end = pair
        kind = kind[0] if isinstance(kind, list) and kind else kind
    if not (type(start) is int and type(end) is int and type(kind) in (str, int) and kind != ""):
        raise ValueError(_not_a_span(item))
    names = [fields[key] for key in _NAMES if key in fields]
    if text[start : end + 1] in names and text[start:end] not in names:
        past_end = 1
    said = fields.get("text")
    return Mark(start, end + past_end, str(kind), said if isinstance(said, str) else None)


def _not_a_span(item: Any) -> str:
    return (
        f'{json.dumps(item, default=repr)[:60]} is not a span such as [0, 4, "PER"] or '
        '{"start": 0, "end": 4, "label": "PER"}; write the spans so, in a list under "label"'
    )
