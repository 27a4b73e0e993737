"""What the flags say of labels: their names, their scheme, and which are not known."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from fastcrf.core.arrays import split_runs
from fastcrf.core.columns import FILLERS
from fastcrf.core.spans import SpanRules, TokenSpan, labels_of, scheme_name, spans_in, stacked
from fastcrf.core.spelling import spelling_of, spelling_with_runs
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import Label, Labels, number_labels
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.layout.request import JOINER, Request
from fastcrf.utils import flatten

_MOST_STACKS = 128


def _mapped(labels: Labels, entries: list[Any]) -> Labels:
    """Replace each of ``labels.entries()`` by the item of `entries` at the same index."""
    read = number_labels(entries)
    return read._replace(ids=read.ids[labels.ids])


def partly_known(labels: Labels, has_parts: bool, classes: Collection[Label] = ()) -> Labels:
    """Read ? and _ as an unknown label, and A|B as a set of candidates unless labels have parts.

    Text that spells one of `classes` always means that class, even if it is ? or _ or contains |.
    """
    by_text = {str(label): label for label in classes}

    def entry(text: str) -> Any:
        if text in by_text or text in ("?", "_"):
            return by_text.get(text)
        if has_parts:
            return text
        return frozenset(by_text.get(part, part) for part in text.split("|") if part) or text

    return _mapped(labels, [entry(c) if isinstance(c, str) else c for c in labels.entries()])


def _named(labels: Labels, names: Sequence[str]) -> Labels:
    """Give integer labels their names, also where they are candidates, as in 1|2."""
    by_text = {f"{n}{end}": name for n, name in enumerate(names) for end in ("", ".0")}

    def name(label: Any) -> Any:
        return (
            label if label is None else "|".join(by_text.get(p, p) for p in str(label).split("|"))
        )

    return _mapped(labels, list(map(name, labels.entries())))


def with_names(batch: Batch, names: Sequence[str]) -> Batch:
    """Replace a batch's integer labels by their names, in place. Refuse one that has no name."""
    if names and batch.labels is not None:
        labels = batch.labels = _named(batch.labels, names)
        for number, label in enumerate(labels.classes):
            if label not in names and str(label).removeprefix("-").isdecimal():
                raise batch.error(
                    f"the label {label} has no name; --label-names has {len(names)}, for the "
                    "labels from 0 up",
                    int((labels.ids == number).argmax()),
                )
    return batch


def _columns(labels: Labels, n_columns: int) -> list[Labels]:
    """Take joined labels apart, since each column may spell its spans in its own way."""
    if n_columns < 2:
        return [labels]
    rows = [str(label).split(JOINER, n_columns - 1) for label in labels.classes]
    unknown = labels.entries()[len(rows) :]
    return [
        _mapped(labels, [*("O" if cell in FILLERS else cell for cell in cells), *unknown])
        for cells in zip(*rows, strict=True)
    ]


def relabelled(batches: Iterable[Batch], request: Request) -> Iterator[Batch]:
    """Apply --relabel and --partial. For --nested, spans of any columns are stacked in one way."""
    if (request.relabel or request.nested) and request.partial:
        flag = "--relabel" if request.relabel else "--nested"
        raise ValueError(f"{flag} needs every label, so it cannot go with --partial")
    scheme = request.relabel and scheme_name(request.relabel)
    seen = defaultdict[int, set[Label]](set)  # per column
    for batch in batches:
        is_restacked = request.keeps_nested and batch.texts is None and len(batch.lines)
        if batch.labels is not None and (scheme or is_restacked):
            spans = [list[TokenSpan]() for _ in batch.starts[1:]]
            n_columns = len(batch.layout.roles.labels) if is_restacked else 1
            for c, column in enumerate(_columns(batch.labels, n_columns)):
                seen[c].update(column.classes)
                with batch.locating_errors():
                    y = split_runs(column.per_token(), batch.starts)
                    found = spans_in(y, None, spelling_with_runs(seen[c]))
                spans = [old + new for old, new in zip(spans, found, strict=True)]
            rows = (
                labels_of(*pair, scheme or "IOB2") for pair in zip(spans, map(len, y), strict=True)
            )
            batch.labels = number_labels(flatten(rows))
        elif batch.labels is not None and request.partial:
            has_parts = len(batch.layout.roles.labels) > 1 or request.label_parts == JOINER
            batch.labels = partly_known(batch.labels, has_parts)
        yield batch


def with_fewer_layers(corpus: EncodedCorpus) -> EncodedCorpus:
    """Drop the outermost layers of stacked labels, down to two, while there are too many labels.

    Time grows with the labels, and most of the deepest stacks are too rare to be learnt.
    """
    if (labels := corpus.labels) is None:
        return corpus
    spelling = spelling_of(labels.classes)
    layers, stacks = spelling.layers(labels.classes), list(labels.classes)
    while len(set(stacks)) > _MOST_STACKS and len(layers) > 2:
        layers.pop()
        stacks = [stacked(list(stack), spelling.outside) for stack in zip(*layers, strict=True)]
    if len(layers) == spelling.n_layers:
        return corpus
    fewer = _mapped(labels, [*stacks, *labels.entries()[len(stacks) :]])
    n_all, n_kept = (len(SpanRules(y.classes).spans(y.ids, corpus.starts)) for y in (labels, fewer))
    warnings.warn(
        f"{n_all - n_kept:,} of {n_all:,} spans lie around {len(layers)} layers of others, and are "
        f"not learnt, since they would take {len(stacks)} labels in place of {len(fewer.classes)}; "
        "--all-layers keeps them, and is slower",
        stacklevel=1,
    )
    return corpus.with_labels(fewer)
