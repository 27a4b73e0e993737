"""How a set of labels spells its spans: B-PER or PER-B, and which label stands outside them."""

import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

# The letters of BILOU and BMES are read as those of IOBES.
ROLES = {"B": "B", "I": "I", "E": "E", "S": "S", "L": "E", "U": "S", "M": "I"}
NO_KIND = "_"  # the kind of a label that is only a letter, such as B
_USUAL_OUTSIDES = {"0", "o", "out", "outside", "other", "none", "-", "_"}


class Tag(NamedTuple):
    role: str  # B, I, E, S or O
    kind: str  # such as PER


OUTSIDE = Tag("O", "")


class Spelling(NamedTuple):
    outside: Any = "O"  # the label of tokens that are in no span
    suffixed: bool = False  # True for PER-B, False for B-PER

    def tag(self, label: Any) -> Tag | None:
        """Split a label into its role and kind, or return None if it is no span label."""
        return OUTSIDE if label == self.outside else _span_tag(label, self.suffixed)

    def letter(self, label: Any) -> str:
        return "O" if label == self.outside else label[-self.suffixed]

    def label(self, letter: str, kind: str) -> str:
        if kind == NO_KIND:
            return letter
        return f"{kind}-{letter}" if self.suffixed else f"{letter}-{kind}"


PLAIN = Spelling()


@functools.lru_cache(maxsize=16384)
def _span_tag(label: Any, suffixed: bool) -> Tag | None:
    if not isinstance(label, str):
        return None
    letter, joint, kind = (
        (label[-1:], label[-2:-1], label[:-2]) if suffixed else (label[:1], label[1:2], label[2:])
    )
    if letter not in ROLES or joint not in ("", "-", "_"):
        return None
    return Tag(ROLES[letter], kind or NO_KIND)


def _n_with_kinds(labels: Iterable[Any], suffixed: bool) -> int:
    """Count the labels such as B-PER, but none unless one of them opens or continues a span."""
    tags = [tag for label in labels if (tag := _span_tag(label, suffixed)) and tag.kind != NO_KIND]
    return len(tags) if any(tag.role in "BI" for tag in tags) else 0


def spelling_of(labels: Iterable[Any]) -> Spelling:
    """Return the spelling that fits the most of these labels.

    Where there is no O, the one label that marks no span stands for it, unless it looks like a
    mistyped span label, as BPER or PER does beside B-PER.
    """
    labels = set(labels)
    suffixed = _n_with_kinds(labels, True) > _n_with_kinds(labels, False)
    others = [label for label in labels if _span_tag(label, suffixed) is None]
    usual = [label for label in others if str(label).lower() in _USUAL_OUTSIDES]
    if "O" not in labels and len(usual) == 1:
        return Spelling(usual[0], suffixed)
    if len(others) == 1 and _n_with_kinds(labels, suffixed):
        kinds = {bare(tag.kind) for label in labels if (tag := _span_tag(label, suffixed))}
        text = bare(others[0])
        if not kinds & {text, text[1:], text[:-1]} - {""}:
            return Spelling(others[0], suffixed)
    return Spelling("O", suffixed)


def bare(label: Any) -> str:
    """Return what is left of a label without case, blanks, hyphens and underscores."""
    return re.sub(r"[-_\s]", "", str(label)).casefold()


def are_span_labels(labels: Iterable[Any]) -> bool:
    """Say if these labels mark spans, all of them."""
    labels = set(labels)
    tags = set(map(spelling_of(labels).tag, labels))
    is_size = "M" in labels and not labels & {"B", "E"}  # as in S, M and L
    return None not in tags and bool(tags - {OUTSIDE}) and not is_size


def odd_labels(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that mark no spans, if they are few among labels that do."""
    labels = list(dict.fromkeys(labels))
    spelling = spelling_of(labels)
    odd = [label for label in labels if spelling.tag(label) is None]
    return odd if len(odd) <= _n_with_kinds(labels, spelling.suffixed) else []


def mostly_span_labels(labels: Iterable[Any]) -> bool:
    """Say if these labels mark spans, apart from any few that `odd_labels` finds."""
    labels = set(labels)
    return are_span_labels(labels) or bool(odd_labels(labels))
