"""What the flags say of labels: their names, their scheme, and which are not known."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from fastcrf.core.arrays import split_runs
from fastcrf.core.spans import labels_of, scheme_name, spans_in
from fastcrf.core.spelling import spelling_with_runs
from fastcrf.features.labels import Label, Labels, number_labels
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.layout.request import JOINER, Request
from fastcrf.utils import flatten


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


def relabelled(batches: Iterable[Batch], request: Request) -> Iterator[Batch]:
    """Apply --relabel and --partial."""
    if request.relabel and request.partial:
        raise ValueError("--relabel needs every label, so it cannot go with --partial")
    scheme, seen = request.relabel and scheme_name(request.relabel), set[Label]()
    for batch in batches:
        if batch.labels is not None and scheme:
            seen.update(batch.labels.classes)
            with batch.locating_errors():
                y = split_runs(batch.labels.per_token(), batch.starts)
                spans = spans_in(y, None, spelling_with_runs(seen))
            rows = (labels_of(*pair, scheme) for pair in zip(spans, map(len, y), strict=True))
            batch.labels = number_labels(flatten(rows))
        elif batch.labels is not None and request.partial:
            has_parts = len(batch.layout.roles.labels) > 1 or request.label_parts == JOINER
            batch.labels = partly_known(batch.labels, has_parts)
        yield batch
