"""Reads spans out of labels such as B-PER, I-PER and O."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# BILOU's letters are read as IOBES's.
_ROLES = {"B": "B", "I": "I", "E": "E", "S": "S", "L": "E", "U": "S"}
SCHEME_LETTERS = {"IOB1": "IOB", "IOB2": "IOB", "IOBES": "IOBES", "BILOU": "BILOU"}


class Tag(NamedTuple):
    role: str  # B, I, E, S or O
    kind: str


OUTSIDE = Tag("O", "")


@functools.lru_cache(maxsize=16384)
def parse_tag(label: Any) -> Tag | None:
    """Split a label into its role and kind, or return None if it is no span label."""
    if label == "O":
        return OUTSIDE
    if not isinstance(label, str) or label[:1] not in _ROLES or label[1:2] not in ("", "-", "_"):
        return None
    return Tag(_ROLES[label[0]], label[2:] or "_")


def are_span_labels(labels: Iterable[Any]) -> bool:
    """Say if these labels mark spans."""
    tags = set(map(parse_tag, labels))
    return None not in tags and bool(tags - {OUTSIDE})


def scheme_name(scheme: Any) -> str:
    """Return the usual name of a scheme, given as a string or as one of seqeval's classes."""
    name = str(getattr(scheme, "__name__", scheme)).upper()
    name = {"BIO": "IOB2", "BIOES": "IOBES"}.get(name, name)
    if name not in SCHEME_LETTERS:
        raise ValueError(f"the scheme must be IOB1, IOB2 (BIO), IOBES or BILOU, not {scheme!r}")
    return name


def continues(before: Tag, tag: Tag) -> bool:
    """Say if `tag` extends the span that `before` is in."""
    return before.role in "BI" and tag.role in "IE" and before.kind == tag.kind


def find_spans(labels: Sequence[Any], scheme: str | None = None) -> list[tuple[int, int, str]]:
    """Return (start, end, kind) of each span, with `end` one past its last token.

    Without a scheme, any label but O is in a span, as for conlleval. With one, spans that break it
    are left out, as in seqeval's strict mode.
    """
    tags = []
    for position, label in enumerate(labels):
        tag = parse_tag(label)
        if tag is None or (scheme and label[0] not in SCHEME_LETTERS[scheme]):
            raise ValueError(
                f"token {position}: {label!r} is not a label of {scheme or 'a span scheme'}; "
                "spans need labels such as B-PER, I-PER and O"
            )
        tags.append(tag)
    tags.append(OUTSIDE)  # also stands before the first, as tags[-1]
    spans, start = [], 0
    for end in range(1, len(tags)):
        if continues(tags[end - 1], tags[end]):
            continue
        first = start if tags[start] != OUTSIDE else None
        if first is not None and scheme:
            first = _strict_start(tags, start, end, scheme)
        if first is not None:
            spans.append((first, end, tags[start].kind))
        start = end
    return spans


def _strict_start(tags: list[Tag], start: int, end: int, scheme: str) -> int | None:
    """Return where the part of a span that keeps the scheme starts, if there is one."""
    first, last, after = tags[start], tags[end - 1], tags[end]
    if scheme == "IOB2":
        return start if first.role == "B" else None
    if scheme != "IOB1":
        return start if first.role in "BS" and last.role in "ES" else None
    # In IOB1, B only parts two spans of one kind.
    if first.role == "B" and tags[start - 1].kind != first.kind:
        return start + 1 if start + 1 < end else None
    return None if last.role == after.role == "B" and last.kind != after.kind else start
