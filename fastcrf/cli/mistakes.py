"""`fastcrf eval --errors`: lists the commonest confusions and the most confident mistakes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.explain.markup import printable
from fastcrf.features.extractors.token_table import Table
from fastcrf.io.data.batch import Batch, Origin, RawText
from fastcrf.model import Model
from fastcrf.utils import flatten

_CONFUSIONS_SHOWN, _MISTAKES_SHOWN = 10, 20
_CONTEXT = 4  # words on each side
_LONGEST_RUN = 8  # tokens of one mistake that are printed


class Excerpt(NamedTuple):
    start: int  # in characters of the whole text
    end: int
    text: str
    in_context: str

    @classmethod
    def of(cls, raw: RawText, first: int, last: int) -> "Excerpt":
        """Return the text of tokens first..last - 1."""
        bounds, text = raw.bounds, raw.text
        start, end = bounds[first][0], bounds[last - 1][1]
        left, right = bounds[max(first - _CONTEXT, 0)][0], bounds[last - 1 : last + _CONTEXT][-1][1]
        shown = text[start : bounds[min(last, first + _LONGEST_RUN) - 1][1]]
        shown += " ..." * (last - first > _LONGEST_RUN)
        return cls(start, end, text[start:end], f"{text[left:start]}[{shown}]{text[end:right]}")


class Mistake(NamedTuple):
    """A run of neighbouring tokens that all got a wrong label."""

    file: str
    line: int
    probability: float  # the highest that the model gives to one of its wrong labels
    gold: list[str]
    predicted: list[str]
    tokens: list[str]  # these three are empty if the file has attributes and no words
    before: list[str]
    after: list[str]
    excerpt: "Excerpt | None" = None  # if the file has texts, and not tokens

    def as_dict(self) -> dict[str, Any]:
        fields = self._asdict()
        excerpt = fields.pop("excerpt")
        return fields | (
            dict(zip(("start", "end", "text"), excerpt, strict=False)) if excerpt else {}
        )

    def as_text(self) -> str:
        offsets = f", offsets {self.excerpt.start} to {self.excerpt.end}" if self.excerpt else ""
        lines = [
            f"{self.file}, line {self.line}{offsets}: {_shortened(self.gold)} in the data, "
            f"{_shortened(self.predicted)} by the model, p = {self.probability:.4f}"
        ]
        if self.excerpt:
            lines.append("    " + " ".join(self.excerpt.in_context.split()))
        elif self.tokens:
            marked = f"[{_shortened(self.tokens)}]"
            lines.append("    " + " ".join([*self.before, marked, *self.after]))
        return "\n".join(map(printable, lines))


def _shortened(words: list[str]) -> str:
    return " ".join(words[:_LONGEST_RUN]) + (" ..." if len(words) > _LONGEST_RUN else "")


class Report(NamedTuple):
    confusions: list[tuple[tuple[str, str], int]]  # (gold, predicted), and tokens; commonest first
    mistakes: list[Mistake]  # the most confident first

    def as_dict(self) -> dict[str, Any]:
        return {
            "confusions": [
                {"gold": a, "predicted": b, "count": n} for (a, b), n in self.confusions
            ],
            "mistakes": [mistake.as_dict() for mistake in self.mistakes],
        }

    def as_text(self) -> str:
        if not self.mistakes:
            return "There are no mistakes.\n"
        total = sum(count for _, count in self.confusions)
        rows = [("tokens", "share", "in the data", "by the model")] + [
            (str(count), f"{count / total:.1%}", *map(printable, pair))
            for pair, count in self.confusions[:_CONFUSIONS_SHOWN]
        ]
        width, shown = max(len(row[2]) for row in rows), self.mistakes[:_MISTAKES_SHOWN]
        lines = [
            f"The commonest confusions, of {total:,} wrong tokens:",
            *(f"{n:>8} {percent:>7}  {gold:{width}}  {guess}" for n, percent, gold, guess in rows),
            f"\nThe most confident mistakes, {len(shown)} of {len(self.mistakes):,}:",
            *(mistake.as_text() for mistake in shown),
        ]
        return "\n".join(lines) + "\n"


class Mistakes:
    """Keeps each token's place, word and confidence until the labels can be compared."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._numbers = {label: number for number, label in enumerate(model.classes_)}
        self._batches: list[tuple[Origin, list[str], Array, list[RawText] | None]] = []

    def add(self, batch: Batch, predicted: Sequence[Sequence[Any]]) -> None:
        X, labels = batch.X, [self._numbers[label] for label in flatten(predicted)]
        if labels:
            marginals = np.concatenate(self._model.predict_proba(X))
            words, ids = X.distinct(0) if isinstance(X, Table) else ([], np.zeros(0, int))
            confidence = marginals[int64_range(len(labels)), labels]
            tokens = [words[k] for k in ids.tolist()]
            self._batches.append((batch.origin, tokens, confidence, batch.texts))

    def report(self, gold: list[list[str]], predicted: list[list[str]]) -> Report:
        """Compare the labels of all that was added."""
        true, found = flatten(gold), flatten(predicted)
        firsts = starts_of([len(confidence) for _, _, confidence, _ in self._batches]).tolist()
        mistakes = [
            mistake
            for batch, first, last in zip(self._batches, firsts, firsts[1:], strict=False)
            for mistake in _mistakes_in(*batch, true[first:last], found[first:last])
        ]
        confusions = Counter(pair for pair in zip(true, found, strict=True) if pair[0] != pair[1])
        return Report(confusions.most_common(), sorted(mistakes, key=lambda m: -m.probability))


def _mistakes_in(
    origin: Origin,
    words: list[str],
    confidence: Array,
    texts: list[RawText] | None,
    gold: list[str],
    predicted: list[str],
) -> list[Mistake]:
    wrong = np.flatnonzero(list(map(str.__ne__, gold, predicted)))
    # A run of wrong tokens ends at a correct token, and at the end of a sequence.
    breaks = np.flatnonzero((np.diff(wrong) > 1) | np.isin(wrong[1:], origin.starts)) + 1
    mistakes = []
    for run in np.split(wrong, breaks) if len(wrong) else ():
        first, last = int(run[0]), int(run[-1]) + 1
        s = int(np.searchsorted(origin.starts, first, side="right"))
        start, end = origin.starts[s - 1 : s + 1].tolist()
        mistakes.append(
            Mistake(
                origin.name,
                int(origin.lines[first]),
                min(float(confidence[first:last].max()), 1.0),
                gold[first:last],
                predicted[first:last],
                words[first:last],
                words[max(start, first - _CONTEXT) : first],
                words[last : min(end, last + _CONTEXT)],
                Excerpt.of(texts[s - 1], first - start, last - start) if texts else None,
            )
        )
    return mistakes
