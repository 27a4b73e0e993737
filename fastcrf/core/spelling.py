"""How a set of labels spells its spans: B-PER, PER-B or just PER, and which label is outside."""

import functools
import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

# The letters of BILOU and BMES are read as those of IOBES.
ROLES = {"B": "B", "I": "I", "E": "E", "S": "S", "L": "E", "U": "S", "M": "I"}
BETWEEN_LAYERS = "|"  # in a stacked label, such as B-LOC|I-ORG
MAX_LAYERS = 8
NO_KIND = "_"  # the kind of a label that is only a letter, such as B
# The Penn Treebank's and Universal Dependencies'.
PART_OF_SPEECH = re.compile(
    r"NNP?S?|VB[DGNPZ]?|JJ[RS]?|RB[RS]?|PRP\$?|WP\$?|WDT|WRB|P?DT|IN|CC|CD|MD|TO|RP|UH|EX|FW|LS|POS"
    r"|NOUN|PROPN|VERB|AUX|ADJ|ADV|ADP|DET|PRON|NUM|PART|[CS]CONJ|PUNCT|INTJ|SYM"
)
_USUAL_OUTSIDES = {"0", "o", "out", "outside", "other", "none", "-", "_"}
_ASCII_JOINTS = "-_"
_JOINTS = _ASCII_JOINTS + "\u2010\u2011\u2013\u2212"  # what word processors make of a hyphen
_GROBID_LABEL, _GROBID_OUTSIDE = re.compile(r"(I-)?(<.+>)"), "<other>"


class Tag(NamedTuple):
    role: str  # B, I, E, S or O
    kind: str  # such as PER
    continues_any: bool = False  # whatever the kind of the span before it


OUTSIDE = Tag("O", "")


class Spelling(NamedTuple):
    """The `style` says how a span of two tokens is written.

    "letters" is B-PER I-PER, "bare" is B-PER I, "grobid" is I-<name> <name>, and "runs" is PER PER.

    For nested spans, a label is a stack of such labels, innermost first: B-LOC|I-ORG. Each layer is
    read by itself, and those that a label lacks are outside.
    """

    outside: Any = "O"  # the label of tokens that are in no span
    suffixed: bool = False  # True for PER-B, False for B-PER
    style: Literal["letters", "bare", "grobid", "runs"] = "letters"
    joints: str = _JOINTS  # what may stand between the letter and the kind
    n_layers: int = 1

    @property
    def of_one_layer(self) -> "Spelling":
        return self._replace(n_layers=1)

    def layers(self, labels: Iterable[Any]) -> list[list[Any]]:
        """Return the labels that each layer has."""
        if self.n_layers == 1:
            return [list(labels)]
        padding = [self.outside] * self.n_layers
        stacks = [[*str(label).split(BETWEEN_LAYERS), *padding] for label in labels]
        return [[stack[layer] for stack in stacks] for layer in range(self.n_layers)]

    def tag(self, label: Any) -> Tag | None:
        """Split a label into its role and kind, or return None if it is no span label.

        For a stack, that is the tag of its innermost span.
        """
        if self.n_layers > 1:
            tags = list(map(self.of_one_layer.tag, str(label).split(BETWEEN_LAYERS)))
            return None if None in tags else next((t for t in tags if t != OUTSIDE), OUTSIDE)
        if label == self.outside:
            return OUTSIDE
        if self.style == "runs":
            return Tag("I", label)
        if self.style == "grobid":
            match = _GROBID_LABEL.fullmatch(str(label))
            if match and match[2] == self.outside:
                return OUTSIDE
            return match and Tag("B" if match[1] else "I", match[2])
        tag = _lettered(label, self.suffixed, self.joints)
        if self.style == "bare" and tag and tag.kind == NO_KIND and tag.role in "IE":
            return tag._replace(continues_any=True)
        return tag

    def letter(self, label: Any) -> str:
        tag = self.tag(label)
        return (
            tag.role
            if tag and (tag == OUTSIDE or self.style == "grobid")
            else label[-self.suffixed]
        )

    def label(self, letter: str, kind: str) -> str:
        if kind == NO_KIND:
            return letter
        return f"{kind}-{letter}" if self.suffixed else f"{letter}-{kind}"


PLAIN = Spelling()


@functools.lru_cache(maxsize=16384)
def _lettered(label: Any, suffixed: bool, joints: str) -> Tag | None:
    if not isinstance(label, str):
        return None
    letter, joint, kind = (
        (label[-1:], label[-2:-1], label[:-2]) if suffixed else (label[:1], label[1:2], label[2:])
    )
    if letter not in ROLES or joint not in joints:
        return None
    return Tag(ROLES[letter], kind or NO_KIND)


def _n_with_kinds(labels: Iterable[Any], spelling: Spelling) -> int:
    """Count the labels such as B-PER, but none unless one of them opens or continues a span."""
    tags = [tag for tag in map(spelling.tag, labels) if tag and tag.kind not in ("", NO_KIND)]
    return len(tags) if any(tag.role in "BI" for tag in tags) else 0


def letter_spelling(labels: Iterable[Any], joints: str = _ASCII_JOINTS) -> Spelling:
    """Return the spelling with letters that fits the most of these labels.

    Where there is no O, the one label that marks no span stands for it, unless it looks like a
    mistyped span label, as BPER or PER does beside B-PER. The weights of stored semi-Markov models
    depend on what this returns by default, so that must stay.
    """
    labels = set(labels)
    either = (Spelling("O", suffixed, joints=joints) for suffixed in (False, True))
    spelling = max(either, key=functools.partial(_n_with_kinds, labels))
    others = [label for label in labels if label == "O" or spelling.tag(label) is None]
    usual = [label for label in others if str(label).lower() in _USUAL_OUTSIDES]
    if "O" not in labels and len(usual) == 1:
        return spelling._replace(outside=usual[0])
    if len(others) == 1 and _n_with_kinds(labels, spelling):
        kinds = {bare(tag.kind) for tag in map(spelling.tag, labels) if tag}
        text = bare(others[0])
        if not kinds & {text, text[1:], text[:-1]} - {""}:
            return spelling._replace(outside=others[0])
    return spelling


def _stacked_spelling(labels: set[Any]) -> Spelling | None:
    """Labels are stacks if, wherever they have several parts, each of those is a span label."""
    stacks = [label.split(BETWEEN_LAYERS) for label in labels if isinstance(label, str)]
    if not 1 < (n_layers := max(map(len, stacks), default=0)) <= MAX_LAYERS:
        return None
    spelling = spelling_of(part for stack in stacks for part in stack)
    parts = {part for stack in stacks if len(stack) > 1 for part in stack}
    has_usual_outside = str(spelling.outside).lower() in _USUAL_OUTSIDES
    if has_usual_outside and all(map(spelling.tag, parts)) and _n_with_kinds(parts, spelling):
        return spelling._replace(n_layers=n_layers)
    return None


def spelling_of(labels: Iterable[Any]) -> Spelling:
    """Return the spelling that fits the most of these labels. It is never plain runs."""
    labels = set(labels)
    if stacked := _stacked_spelling(labels):
        return stacked
    matches = [match for label in labels if (match := _GROBID_LABEL.fullmatch(str(label)))]
    if 2 * len(matches) > len(labels) and any(m[1] for m in matches) and "O" not in labels:
        return Spelling(_GROBID_OUTSIDE, style="grobid")
    spelling = letter_spelling(labels, _JOINTS)
    inner_kinds = {tag.kind for tag in map(spelling.tag, labels) if tag and tag.role in "IE"}
    is_bare = inner_kinds == {NO_KIND} and _n_with_kinds(labels, spelling)
    return spelling._replace(style="bare") if is_bare else spelling


def spelling_with_runs(labels: Iterable[Any]) -> Spelling:
    """Return the spelling of labels that are known to stand for spans."""
    labels = set(labels)
    if not are_plain(labels):
        return spelling_of(labels)
    return Spelling(_outside_of_runs(labels), style="runs")


def _outside_of_runs(labels: set[Any]) -> str:
    """Few names can stand for O here: "other" may well be a field, and OUT a state beside IN."""
    names = _GROBID_OUTSIDE, "O", "0", *(() if "IN" in labels else ("OUT",))
    return next((name for name in names if name in labels and len(labels) > 1), "O")


def are_plain(labels: Iterable[Any]) -> bool:
    """Say if these are names such as PER or title, whose runs may be spans.

    Numbers are not, since they usually stand for labels such as B-PER. Nor are parts of speech.
    """
    labels = set(labels)
    names = labels - {"O", _outside_of_runs(labels)}
    return (
        all(isinstance(name, str) and not name.isdecimal() for name in names)
        and 2 * sum(bool(PART_OF_SPEECH.fullmatch(name)) for name in names) <= len(names)
        and not (are_span_labels(names) or _n_with_kinds(names, spelling_of(names)))
    )


def bare(label: Any) -> str:
    """Return what is left of a label without case, blanks, hyphens and underscores."""
    return re.sub(r"[-_\s]", "", str(label)).casefold()


def are_span_labels(labels: Iterable[Any], spelling: Spelling | None = None) -> bool:
    """Say if these labels mark where spans begin or end, all of them."""
    labels = set(labels)
    tags = set(map((spelling or spelling_of(labels)).tag, labels))
    is_size = "M" in labels and not labels & {"B", "E"}  # as in S, M and L
    return None not in tags and bool(tags - {OUTSIDE}) and not is_size


def odd_labels(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that mark no spans, if they are few among labels that do."""
    labels = list(dict.fromkeys(labels))
    spelling = spelling_of(labels)
    odd = [label for label in labels if spelling.tag(label) is None]
    return odd if len(odd) <= _n_with_kinds(labels, spelling) else []


def mostly_span_labels(labels: Iterable[Any]) -> bool:
    """Say if these labels mark spans, apart from any few that `odd_labels` finds."""
    labels = set(labels)
    return are_span_labels(labels) or bool(odd_labels(labels))


def have_spans(labels: Iterable[Any]) -> bool:
    """Say if the labels alone show that they stand for spans, as B-PER does, or PER beside O."""
    labels = set(labels)
    names = labels - {"O", _GROBID_OUTSIDE, _outside_of_runs(labels)}
    are_runs = names != labels and are_plain(labels) and min(map(len, names), default=0) > 1
    return are_runs or mostly_span_labels(labels)
