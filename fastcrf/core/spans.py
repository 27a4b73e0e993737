"""Reads spans out of labels such as B-PER, I-PER and O, and writes them in each scheme."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.errors import SequenceValueError
from fastcrf.core.spelling import (
    BETWEEN_LAYERS,
    OUTSIDE,
    PLAIN,
    ROLES,
    Spelling,
    Tag,
    are_plain,
    are_span_labels,
    letter_spelling,
    mostly_span_labels,
    spelling_with_runs,
)

# The letters of a span's only, first, inner and last token.
_LETTERS = {
    "IOB1": "BBII",
    "IOB2": "BBII",
    "IOE1": "EIIE",
    "IOE2": "EIIE",
    "IOBES": "SBIE",
    "BILOU": "UBIL",
    "BMES": "SBME",
}
SCHEMES = tuple(_LETTERS)
_OTHER_NAMES = {"BIO": "IOB2", "IOE": "IOE2", "BIOES": "IOBES", "BMESO": "BMES", "BMEOS": "BMES"}
# An IOE scheme is an IOB scheme read from right to left, with B in place of E.
_MIRRORS = {"IOE1": "IOB1", "IOE2": "IOB2"}

TokenSpan = tuple[int, int, str]  # the first token, one past the last, and the kind


def scheme_name(scheme: Any) -> str:
    """Return the usual name of a scheme, given as a string or as one of seqeval's classes."""
    name = str(getattr(scheme, "__name__", scheme)).upper()
    name = _OTHER_NAMES.get(name, name)
    if name not in _LETTERS:
        raise ValueError(
            "the scheme must be IOB1, IOB2 (BIO), IOE1, IOE2 (IOE), IOBES, BILOU or BMES, "
            f"not {scheme!r}"
        )
    return name


def fits(label: Any, scheme: str | None, spelling: Spelling) -> bool:
    """Say if a label belongs to `scheme`, or to any scheme if that is None."""
    if spelling.n_layers > 1:
        return all(fits(own, scheme, spelling.of_one_layer) for (own,) in spelling.layers([label]))
    return spelling.tag(label) is not None and (
        scheme is None or spelling.letter(label) in "O" + _LETTERS[scheme]
    )


def continues(before: Tag, tag: Tag) -> bool:
    """Say if `tag` extends the span that `before` is in."""
    is_of_its_kind = tag.continues_any or before.kind == tag.kind
    return before.role in "BI" and tag.role in "IE" and is_of_its_kind


def allows(before: Tag, tag: Tag, scheme: str) -> bool:
    """Say if one tag may follow another. OUTSIDE also stands for the start and the end."""
    if scheme in _MIRRORS:
        return allows(_mirrored(tag), _mirrored(before), _MIRRORS[scheme])
    if scheme == "IOB1":
        return tag.role != "B" or before.kind == tag.kind
    must_continue = tag.role in "IE" or (scheme != "IOB2" and before.role in "BI")
    return continues(before, tag) or not must_continue


def _by_pairs(tags: Sequence[Tag], rule: Callable[[Tag, Tag], bool]) -> Array:
    """Return the matrix of a rule for all pairs of tags, asking it once for each kind of pair.

    Rules look only at the roles, and at whether the kinds are the same.
    """
    forms = list(dict.fromkeys(tag._replace(kind=tag.kind and "A") for tag in tags))
    others = [form._replace(kind=form.kind and "B") for form in forms]
    answers = np.array([[[rule(a, b) for b in side] for a in forms] for side in (others, forms)])
    numbers: dict[Any, int] = {}
    kinds = np.array([numbers.setdefault(tag.kind, len(numbers)) for tag in tags])
    places = np.array([forms.index(tag._replace(kind=tag.kind and "A")) for tag in tags])
    return np.asarray(
        answers[(kinds[:, np.newaxis] == kinds).astype(np.int8), places[:, np.newaxis], places]
    )


def allowed_steps(labels: Sequence[Any], scheme: str, spelling: Spelling) -> Array:
    """Say for each pair of span labels if the second may follow, in every layer.

    One more row is for the start, and one more column for the end.
    """
    allowed = np.ones((len(labels) + 1,) * 2, bool)
    for layer in spelling.layers(labels):
        tags = [spelling.of_one_layer.tag(label) or OUTSIDE for label in layer]
        allowed &= _by_pairs([*tags, OUTSIDE], lambda before, tag: allows(before, tag, scheme))
    return allowed


def _mirrored(tag: Tag) -> Tag:
    return Tag("B", tag.kind) if tag.role == "E" else tag


def find_spans(
    labels: Sequence[Any], scheme: str | None = None, spelling: Spelling = PLAIN, index: int = 0
) -> list[TokenSpan]:
    """Return the spans of a sequence, whose number in error messages is `index`.

    Without a scheme, any label but O is in a span, as for conlleval. With one, spans that break it
    are left out, as in seqeval's strict mode.
    """
    if spelling.n_layers > 1:
        layers = spelling.layers(labels)
        found = {s for own in layers for s in find_spans(own, scheme, spelling.of_one_layer, index)}
        return sorted(found, key=lambda span: (span[0], -span[1], span[2]))
    tags = []
    for position, label in enumerate(labels):
        tag = spelling.tag(label)
        if tag is None or (scheme and not fits(label, scheme, spelling)):
            raise SequenceValueError(
                index,
                position,
                f"{label!r} is not a label of {scheme or 'a span scheme'}; "
                "spans need labels such as B-PER, I-PER and O",
            )
        tags.append(tag)
    if scheme in _MIRRORS:
        backwards = _spans_of(list(map(_mirrored, reversed(tags))), _MIRRORS[scheme])
        return [(len(tags) - end, len(tags) - start, kind) for start, end, kind in backwards[::-1]]
    return _spans_of(tags, scheme)


def _spans_of(tags: list[Tag], scheme: str | None) -> list[TokenSpan]:
    tags = [*tags, OUTSIDE]  # also stands before the first, as tags[-1]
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
    """Return where the part of a span that is valid in the scheme starts, or None if none is."""
    first, last, after = tags[start], tags[end - 1], tags[end]
    if scheme == "IOB2":
        return start if first.role == "B" else None
    if scheme != "IOB1":
        return start if first.role in "BS" and last.role in "ES" else None
    # In IOB1, B is only used to separate two adjacent spans of the same kind.
    if first.role == "B" and tags[start - 1].kind != first.kind:
        return start + 1 if start + 1 < end else None
    return None if last.role == after.role == "B" and last.kind != after.kind else start


def spans_in(
    y: Sequence[Sequence[Any]], scheme: str | None = None, spelling: Spelling | None = None
) -> list[list[TokenSpan]]:
    """Return the spans of each sequence, by default in the spelling of them all."""
    spelling = spelling or spelling_with_runs(chain.from_iterable(y))
    return [find_spans(labels, scheme, spelling, s) for s, labels in enumerate(y)]


def _letter(first: bool, last: bool, scheme: str) -> str:
    """Return a token's letter, given whether it is the first and the last of its span."""
    return _LETTERS[scheme][(0 if last else 1) if first else 2 + last]


def in_layers(spans: Iterable[TokenSpan], length: int) -> list[list[TokenSpan]]:
    """Give each span the lowest layer that is free, from the shortest span up."""
    layers, taken = list[list[TokenSpan]](), list[bytearray]()
    for start, end, kind in sorted(set(spans), key=lambda s: (s[1] - s[0], s[0], str(s[2]))):
        free = next((k for k, row in enumerate(taken) if row.find(1, start, end) < 0), len(taken))
        if free == len(taken):
            layers.append([])
            taken.append(bytearray(length))
        layers[free].append((start, end, kind))
        taken[free][start:end] = b"\1" * (end - start)
    return layers


def labels_of(
    spans: Sequence[TokenSpan], length: int, scheme: str, spelling: Spelling = PLAIN
) -> list[Any]:
    """Return the labels of a sequence with these spans. If they overlap, those are stacks."""
    if any(after[0] < before[1] for before, after in pairwise(sorted(spans))):
        layers = (labels_of(own, length, scheme, spelling) for own in in_layers(spans, length))
        stacks = map(list, zip(*layers, strict=True))
        return [stacked(stack, spelling.outside) for stack in stacks]
    labels = [spelling.outside] * length
    starts, ends = ({(span[side], span[2]) for span in spans} for side in (0, 1))
    for start, end, kind in spans:
        # IOB1 and IOE1 mark a bound only between two spans of one kind.
        marks_start = scheme != "IOB1" or (start, kind) in ends
        marks_end = scheme != "IOE1" or (end, kind) in starts
        for t in range(start, end):
            letter = _letter(t == start and marks_start, t == end - 1 and marks_end, scheme)
            labels[t] = spelling.label(letter, kind)
    return labels


def stacked(stack: list[str], outside: str) -> str:
    """Join the labels of the layers, without the empty outer ones."""
    while len(stack) > 1 and stack[-1] == outside:
        stack.pop()
    return BETWEEN_LAYERS.join(stack)


def relabel(y: Iterable[Sequence[str]], scheme: str) -> list[list[str]]:
    """Write the same spans in another labelling scheme.

    Parameters
    ----------
    y : iterable of sequences of labels
        In any of the schemes, in GROBID's, or as plain runs such as ``PER PER O``. A stray ``I-``
        starts a span. Labels may be spelt as ``PER-B``, and one other label may stand for ``O``.
        Nested spans have stacks such as ``B-LOC|I-ORG``, and keep them.
    scheme : {"BIO", "IOB2", "IOB1", "IOE", "IOE2", "IOE1", "IOBES", "BILOU", "BMES"}

    Returns
    -------
    list of lists of labels
        Spelt as ``B-PER`` and ``O``.
    """
    name, rows = scheme_name(scheme), list(map(list, y))
    return [
        labels_of(spans, len(row), name) for spans, row in zip(spans_in(rows), rows, strict=True)
    ]


class SpanRules:
    """How a list of labels marks spans, in arrays. With an odd label, each run of it is a span.

    ``kinds[label, layer]`` is a number in `names`, or -1 for outside. Bit k of
    ``continues[before, label]`` says if in layer k the label extends the span that is open.
    """

    def __init__(self, classes: Sequence[Any]) -> None:
        marked = mostly_span_labels(classes) or are_plain(classes)
        spelling = spelling_with_runs(classes) if marked else PLAIN
        numbers: dict[Any, int] = {}
        self.kinds = np.full((len(classes), spelling.n_layers), -1, np.int64)
        self.continues = np.zeros((len(classes), len(classes)), np.uint8)
        for k, layer in enumerate(spelling.layers(classes)):
            tags = [spelling.of_one_layer.tag(c) if marked or c == "O" else None for c in layer]
            for j, (label, tag) in enumerate(zip(layer, tags, strict=True)):
                if tag != OUTSIDE:
                    self.kinds[j, k] = numbers.setdefault(tag.kind if tag else label, len(numbers))
            goes_on = _by_pairs([tag or OUTSIDE for tag in tags], continues)
            odd = [j for j, tag in enumerate(tags) if tag is None]
            goes_on[odd, odd] = True
            self.continues |= goes_on.astype(np.uint8) << k
        self.names = list(numbers)

    def spans(self, labels: Array, starts: Array) -> Array:
        """Return a row per span: its first token, one past its last, and its kind's number.

        `labels` are numbers, for all tokens of the sequences that begin at `starts`. Rows are in
        order of their starts, the longer first.
        """
        goes_on = np.zeros(len(labels) + 1, np.uint8)
        goes_on[1:-1] = self.continues[labels[:-1], labels[1:]]
        goes_on[starts] = 0
        layers = []
        for k in range(self.kinds.shape[1]):
            bounds = np.flatnonzero(goes_on & (1 << k) == 0)
            rows = np.column_stack((bounds[:-1], bounds[1:], self.kinds[labels[bounds[:-1]], k]))
            layers.append(rows[rows[:, 2] >= 0])
        if len(layers) == 1:
            return layers[0]
        return np.unique(np.concatenate(layers) * (1, -1, 1), axis=0) * (1, -1, 1)


def are_segment_labels(classes: Sequence[Any], max_length: int | None) -> bool:
    """Say if a semi-Markov model groups these labels by kind, as B-PER and I-PER into PER.

    If `max_length` is 1, it does so only for labels spelt as B-PER and O, with no M- label. That
    exception must stay, because the weights of stored models depend on it.
    """
    spelling = letter_spelling(classes)
    plain = Spelling(joints=spelling.joints)
    is_plain = all(plain.tag(label) and label[0] != "M" for label in classes)
    return are_span_labels(classes, spelling) and (is_plain or max_length != 1)


class SegmentLabels:
    """Labels seen as kinds of segment. O, and labels that mark no spans, are one token long."""

    def __init__(self, classes: Sequence[Any], max_length: int | None = None) -> None:
        self.classes, self._spelling = classes, letter_spelling(classes)
        marked = are_segment_labels(classes, max_length)
        self._tags = [(self._spelling.tag(c) if marked else None) or OUTSIDE for c in classes]
        tagged = list(zip(self._tags, classes, strict=True))
        keys = [(tag.kind or label, tag != OUTSIDE) for tag, label in tagged]
        self._leaders = [keys.index(key) for key in dict.fromkeys(keys)]
        self.kinds, self.is_span = zip(*(keys[k] for k in self._leaders), strict=True)
        self._scheme = _scheme_with({self._spelling.letter(c) for tag, c in tagged if tag.kind})

    def leading_label(self, kind: int) -> int:
        """Return the label that stands for a kind in the transition matrix."""
        return self._leaders[kind]

    def label(self, kind: int, first: bool, last: bool) -> int:
        """Return the label of a token in a segment."""
        if not self.is_span[kind]:
            return self._leaders[kind]
        return self._tags.index(Tag(ROLES[_letter(first, last, self._scheme)], self.kinds[kind]))

    def all_labels(self, max_length: int) -> list[Any]:
        """Return the labels, and after them any that a segment needs and they lack."""
        # (is first, is last) of a token. Only segments of 3 or more tokens have all four.
        n_places = (1, 3, 4)[min(max_length, 3) - 1]
        places = [(True, True), (True, False), (False, True), (False, False)][:n_places]
        letters = dict.fromkeys(_letter(first, last, self._scheme) for first, last in places)
        kinds = [kind for kind, is_span in zip(self.kinds, self.is_span, strict=True) if is_span]
        needed = [self._spelling.label(letter, kind) for kind in kinds for letter in letters]
        return [*self.classes, *(c for c in needed if self._spelling.tag(c) not in self._tags)]

    def rewritten(self, y: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """Return the same spans in the scheme and spelling of these labels."""
        spelling, scheme = self._spelling, self._scheme
        # `labels_of` always writes a hyphen, as in B-PER, where the class may be B_PER.
        class_of = {
            spelling.label(spelling.letter(label), tag.kind): label
            for tag, label in zip(self._tags, self.classes, strict=True)
            if tag.kind
        }
        y_spelling = letter_spelling(chain(self.classes, *y))
        return [
            [class_of.get(label, label) for label in labels_of(spans, len(row), scheme, spelling)]
            for spans, row in zip(spans_in(y, None, y_spelling), y, strict=True)
        ]


def _scheme_with(letters: set[str]) -> str:
    """Return the scheme that labels with these letters are taken to follow."""
    if letters & set("LU"):
        return "BILOU"
    if "M" in letters:
        return "BMES"
    if "E" in letters and not letters & set("BS"):
        return "IOE2"
    return "IOBES" if letters & set("ES") else "IOB2"
