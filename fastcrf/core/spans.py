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


def _letter(first: bool, last: bool, scheme: str) -> str:
    if scheme in ("IOB1", "IOB2") or not last:
        return "B" if first else "I"
    return ("ES" if scheme == "IOBES" else "LU")[first]


def _label(letter: str, kind: str) -> str:
    return letter if kind == "_" else f"{letter}-{kind}"


def relabel(y: Iterable[Sequence[str]], scheme: str) -> list[list[str]]:
    """Write the same spans in another labelling scheme.

    Parameters
    ----------
    y : iterable of sequences of labels
        In IOB1, IOB2, IOBES or BILOU. A stray ``I-`` starts a span.
    scheme : {"BIO", "IOB2", "IOB1", "IOBES", "BILOU"}

    Returns
    -------
    list of lists of labels
    """
    name, converted = scheme_name(scheme), []
    for s, labels in enumerate(y):
        try:
            spans = find_spans(labels)
        except ValueError as error:
            raise ValueError(f"sequence {s}, {error}") from None
        row = ["O"] * len(labels)
        for start, end, kind in spans:
            marks_start = name != "IOB1" or (
                start > 0 and parse_tag(row[start - 1]) in (("B", kind), ("I", kind))
            )
            for t in range(start, end):
                row[t] = _label(_letter(t == start and marks_start, t == end - 1, name), kind)
        converted.append(row)
    return converted


def span_rules(classes: Sequence[Any]) -> tuple[list[Any], list[list[bool]]]:
    """Return each label's kind of span, or None, and which labels extend the span of which.

    Labels that do not mark spans make a span of each run of one label.
    """
    if not are_span_labels(classes):
        return [None if c == "O" else c for c in classes], [
            [a == b for b in classes] for a in classes
        ]
    tags = [parse_tag(label) or OUTSIDE for label in classes]
    return [tag.kind or None for tag in tags], [[continues(a, b) for b in tags] for a in tags]


class SegmentLabels:
    """Labels seen as kinds of segment. O, and labels that mark no spans, are one token long."""

    def __init__(self, classes: Sequence[Any]) -> None:
        self.classes = classes
        marked = are_span_labels(classes)
        self._tags = [(parse_tag(label) if marked else None) or OUTSIDE for label in classes]
        keys = [
            (tag.kind or label, tag != OUTSIDE)
            for tag, label in zip(self._tags, classes, strict=True)
        ]
        self._leaders = [keys.index(key) for key in dict.fromkeys(keys)]
        self.kinds, self.is_span = zip(*(keys[k] for k in self._leaders), strict=True)
        letters = {label[0] for label, tag in zip(classes, self._tags, strict=True) if tag.kind}
        self.scheme = "BILOU" if letters & set("LU") else "IOBES" if letters & set("ES") else "IOB2"

    def leading_label(self, kind: int) -> int:
        """Return the label that stands for a kind in the transition matrix."""
        return self._leaders[kind]

    def label(self, kind: int, first: bool, last: bool) -> int:
        """Return the label of a token in a segment."""
        if not self.is_span[kind]:
            return self._leaders[kind]
        return self._tags.index(Tag(_ROLES[_letter(first, last, self.scheme)], self.kinds[kind]))

    def all_labels(self, max_length: int) -> list[Any]:
        """Return the labels, and after them any that a segment needs and they lack."""
        places = [(True, True), (True, False), (False, True), (False, False)][
            : (1, 3, 4)[min(max_length, 3) - 1]
        ]
        letters = dict.fromkeys(_letter(first, last, self.scheme) for first, last in places)
        kinds = [kind for kind, is_span in zip(self.kinds, self.is_span, strict=True) if is_span]
        needed = [_label(letter, kind) for kind in kinds for letter in letters]
        return [*self.classes, *(label for label in needed if parse_tag(label) not in self._tags)]
