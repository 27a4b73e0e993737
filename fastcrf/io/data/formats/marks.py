"""Reads one span of a record, by the usual keys or by those that --span-keys names."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from fastcrf.core.columns import key_of

# The keys of one span, as `key_of` writes them.
_SUFFIXES = ("", "offset", "idx", "char", "pos", "position", "index")
STARTS = tuple(word + suffix for word in ("start", "begin") for suffix in _SUFFIXES)
_ENDS = tuple("end" + suffix for suffix in _SUFFIXES)
_PAIRS = ("span", "offsets", "offset", "position", "pos")
_KINDS = ("label", "labels", "type", "entitytype", "entitygroup", "tag", "category", "entity")
_NAMES = ("text", "name", "mention", "entity", "word", "value", "entityvalue")  # may be its words
_UNITS, _ENDINGS = ("characters", "tokens"), ("exclusive", "inclusive")
_ID = re.compile(r"[A-Za-z]?\d+|[0-9a-f-]{16,}")


class Mark(NamedTuple):
    """A span as a tool wrote it, in the tool's way of counting."""

    start: int
    end: int
    kind: str
    text: str | None  # what it covers, if the tool says so
    line: int | None = None  # if it has one to itself
    parts: tuple[tuple[int, int], ...] = ()  # if it has gaps: its ranges, in the order of `text`


class SpanKeys(NamedTuple):
    """The value of --span-keys. What it leaves open is empty."""

    paths: tuple[str, ...] = ()  # of the start, end and label: keys or places, between dots
    unit: str = ""
    ending: str = ""

    @classmethod
    def parse(cls, words: Sequence[str]) -> "SpanKeys":
        n_paths = 3 * (len(words) > 2)
        paths, rest = tuple(words[:n_paths]), words[n_paths:]
        unit, ending = (next((w for w in rest if w in known), "") for known in (_UNITS, _ENDINGS))
        if len(rest) > bool(unit) + bool(ending) or not all(paths):
            raise ValueError(
                f"--span-keys is {','.join(words)}; give the keys or places of a span's start, end "
                "and label, such as from,to,kind or 2,3,1. Add tokens if they count tokens, and "
                "inclusive if the end is the last one inside"
            )
        return cls(paths, unit, ending)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(filter(None, (*self.paths, self.unit, self.ending)))


class NotASpan(ValueError):
    def __init__(self, item: Any) -> None:
        super().__init__(
            f'{json.dumps(item, default=repr)[:60]} is not a span such as [0, 4, "PER"] or '
            '{"start": 0, "end": 4, "label": "PER"}'
        )
        self.item = item


def fields_of(item: Any) -> dict[str, Any]:
    return {key_of(key): value for key, value in item.items()} if isinstance(item, dict) else {}


def mark_of(item: Any, text: str, keys: SpanKeys) -> Mark:
    """Unless the keys say so, the span's own words may show that its end is inclusive."""
    fields = fields_of(item)
    start, end, kind = (
        (_at(item, path) for path in keys.paths) if keys.paths else _usual(item, fields)
    )
    kind = kind[0] if isinstance(kind, list) and kind else kind
    if not (type(start) is int and type(end) is int and type(kind) in (str, int) and kind != ""):
        raise NotASpan(item)
    is_inclusive, said = keys.ending == "inclusive", fields.get("text")
    if keys.unit == "tokens":
        said = None
    elif not keys.ending:
        names = [fields[key] for key in _NAMES if key in fields]
        is_inclusive = text[start : end + 1] in names and text[start:end] not in names
    return Mark(start, end + is_inclusive, str(kind), said if isinstance(said, str) else None)


def _usual(item: Any, fields: dict[str, Any]) -> Sequence[Any]:
    if isinstance(item, (list, tuple)) and len(item) >= 3:
        return item[:3]
    start, end, kind, pair = (
        next((fields[key] for key in keys if key in fields), None)
        for keys in (STARTS, _ENDS, _KINDS, _PAIRS)
    )
    if start is None and isinstance(pair, list) and len(pair) == 2:
        start, end = pair
    inner = [value for value in fields.values() if isinstance(value, dict)]
    if start is None and len(inner) == 1:  # as in {"index": {"begin": 0, "end": 4}}
        start, end, _ = _usual(None, fields_of(inner[0]))
    return start, end, kind


def _at(item: Any, path: str) -> Any:
    return dict(_leaves(item)).get(path)


def _leaves(item: Any, path: str = "", depth: int = 3) -> Iterator[tuple[str, Any]]:
    """Yield all that a span holds, each by its path."""
    yield path, item
    if depth and isinstance(item, (dict, list, tuple)):
        for key, value in item.items() if isinstance(item, dict) else enumerate(item[:20]):
            yield from _leaves(value, f"{path}.{key}".lstrip("."), depth - 1)


def likely_paths(item: Any, text: str) -> list[tuple[str, str, str]]:
    """Return what may be the start, end and label of a span that the usual keys do not fit."""
    leaves = list(_leaves(item))[:50]
    numbers = [(path, value) for path, value in leaves if type(value) is int]
    names = [
        (path, value)
        for path, value in leaves
        if isinstance(value, str) and not _ID.fullmatch(value)
    ]
    return [
        (start, end, path)
        for (start, first), (end, last) in pairwise(numbers)
        for path, name in names
        if first <= last and name not in (text[first:last], text[first : last + 1])
    ][:8]
