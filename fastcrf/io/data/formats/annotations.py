"""Finds the text and the spans in a JSON record, in the shapes that annotation tools export."""

import contextlib
from typing import Any, NamedTuple

from fastcrf.io.data.formats.marks import Mark, NotASpan, SpanKeys, fields_of, mark_of

_SPAN_KEYS = (
    *("entities", "ents", "spans", "label", "labels"),
    *("annotations", "annotation", "completions", "ner"),
)
# Keys that hold offsets, but no gold spans.
_OTHER_KEYS = ("tokens", "predicted", "predictions", "relations", "sents", "token_offsets")


class Keys(NamedTuple):
    """Where a file's records have their text and spans. If that is empty, in the usual places."""

    text: str = ""  # of a string, or of a list of tokens
    spans: str = ""
    inside: SpanKeys = SpanKeys()


class Annotated(NamedTuple):
    """The text, tokens and spans of one record, whichever tool wrote it."""

    record: dict[str, Any]
    text: str
    tokens: list[Any] | None
    marks: list[Mark] | None  # None if the record has no key for them
    notes: tuple[str, ...] = ()  # what was guessed or left out
    is_rejected: bool = False
    counts_tokens: bool = False


def annotated(record: Any, keys: Keys, labelled: bool) -> Annotated:
    """Look for the spans under the chosen key or the usual ones, and then under any other."""
    if isinstance(record, list) and len(record) == 2 and isinstance(record[1], dict):
        record = {"text": record[0], **record[1]}  # spaCy's (text, {"entities": ...})
    if not isinstance(record, dict):
        raise ValueError('each record must be an object, as in {"text": "...", "label": [...]}')
    tokens, text = record.get("tokens"), _text(record, keys.text)
    if isinstance(text, list):
        tokens, text = text, " ".join(map(str, text))
    found = Annotated(record, text, tokens if isinstance(tokens, list) else None, None)
    if not labelled:
        return found
    if record.get("answer") in ("reject", "ignore"):
        return found._replace(is_rejected=True)
    found = found._replace(counts_tokens=keys.inside.unit == "tokens")
    present = [key for key in ([keys.spans] if keys.spans else _SPAN_KEYS) if key in record]
    items: Any = next((record[key] for key in present if record[key]), [])
    is_label_studio = isinstance(record.get("data"), dict) and not keys.inside.paths
    if is_label_studio or any(
        isinstance(item, dict) and "result" in item for item in _listed(items)
    ):
        return _label_studio(found, _listed(items)) if present else found
    try:
        marks = _marks(items, text, keys.inside)
    except NotASpan:  # "label" may be the whole text's, beside a key for the spans
        if not keys.spans and (elsewhere := _under_another_key(found, keys)):
            return elsewhere
        raise
    if not (marks or keys.spans) and (elsewhere := _under_another_key(found, keys)):
        return elsewhere
    return found._replace(marks=marks if present or "answer" in record else None)


def _listed(items: Any) -> list[Any]:
    return items if isinstance(items, list) else []


def _text(record: dict[str, Any], chosen: str) -> str | list[Any]:
    data = record.get("data")
    fields = {**record, **data} if isinstance(data, dict) else record
    if isinstance(fields.get(chosen), list):
        return list(fields[chosen])
    texts = {key.lower(): value for key, value in fields.items() if isinstance(value, str)}
    usual_keys = ["text", "data", "content"]
    if isinstance(data, dict):  # Label Studio's, whose only string is the text under any name
        data_keys = [key.lower() for key in data if isinstance(data[key], str)]
        if len(data_keys) == 1:
            usual_keys += data_keys
    keys = [chosen.lower()] if chosen else usual_keys
    text = next((texts[key] for key in keys if key in texts), None)
    if text is None:
        advice = f"name its key with --columns, such as {next(iter(texts))}" if texts else "add it"
        raise ValueError(f'the record has no "{keys[0]}"; {advice}')
    return text


def _under_another_key(found: Annotated, keys: Keys) -> Annotated | None:
    """Look for spans under any key, so that an annotated text is not read as having none."""
    readable, unreadable = {}, []
    for key, value in found.record.items():
        if key not in (*_OTHER_KEYS, keys.text) and isinstance(value, (list, dict)) and value:
            with contextlib.suppress(NotASpan):
                readable[key] = _marks(value, found.text, keys.inside)
            if key not in readable and key not in _SPAN_KEYS and _has_offsets(value):
                unreadable.append(value)
    filled = [key for key, marks in readable.items() if marks]
    if len(filled) > 1:
        options = " or ".join(map(repr, filled))
        raise ValueError(f"the spans may be under {options}; choose one with --label-column")
    if filled:
        note = f"the spans under {filled[0]!r} were taken for the labels"
        return found._replace(marks=readable[filled[0]], notes=(note,))
    if unreadable and not any(key in found.record for key in _SPAN_KEYS):
        _marks(unreadable[0], found.text, keys.inside)  # raises
    return None


def keys_of_spans(record: dict[str, Any]) -> list[str]:
    """Return the keys whose values may be gold spans."""
    return [
        key
        for key, value in record.items()
        if key not in _OTHER_KEYS
        and (_has_offsets(value) or (key in _SPAN_KEYS[:3] and _has_objects(value)))
    ]


def _has_objects(value: Any) -> bool:
    return any(isinstance(item, dict) for item in _listed(value))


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
    regions = [value for value in values if isinstance(value, dict)]
    spans = [region for region in regions if region.get("labels")]
    labelled = {str((span.get("start"), span.get("end"))) for span in spans}
    for region in regions:  # a taxonomy that shares a labelled region only says more about it
        match region:
            case {"start": a, "end": b, "taxonomy": [[*path], *_]} if str((a, b)) not in labelled:
                spans.append(region | {"labels": "/".join(map(str, path))})
    notes = ("of a record's several annotations, only one was used",) * (len(done) > 1)
    return found._replace(marks=_marks(spans, found.text, SpanKeys()), notes=notes)


def _marks(items: Any, text: str, keys: SpanKeys) -> list[Mark]:
    if isinstance(items, dict):
        items = [span for key, group in items.items() for span in _spans_of_group(key, group)]
    if not isinstance(items, list):
        raise NotASpan(items)
    marks: list[Mark] = []
    for item in items:
        match item:
            case {"answer": "reject"}:
                pass
            case {"points": list(points), "label": label} if not keys.paths:  # DataTurks
                spans = ({"label": label} | fields_of(point) for point in points if label)
                marks += (mark_of(span, text, SpanKeys(ending="inclusive")) for span in spans)
            case _:
                marks.append(mark_of(item, text, keys))
    return marks


def _spans_of_group(key: str, group: Any) -> list[Any]:
    """Read spaCy's {group: [span]}, {kind: [[start, end]]} or {kind: {name: [[start, end]]}}."""
    if isinstance(group, dict) and all(isinstance(pairs, list) for pairs in group.values()):
        return [{"span": p, "name": name, "label": key} for name in group for p in group[name]]
    if not isinstance(group, list):
        raise NotASpan({key: group})
    return [[*span, key] if isinstance(span, list) and len(span) == 2 else span for span in group]
