"""What the flags say of labels: their names, and which are not known."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import Any

from fastcrf.features.labels import Label, Labels, number_labels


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


def named(labels: Labels, names: Sequence[str]) -> Labels:
    """Give integer labels their names, also where they are candidates, as in 1|2."""
    by_text = {f"{n}{end}": name for n, name in enumerate(names) for end in ("", ".0")}

    def name(label: Any) -> Any:
        return (
            label if label is None else "|".join(by_text.get(p, p) for p in str(label).split("|"))
        )

    return _mapped(labels, list(map(name, labels.entries())))


def first_unnamed(labels: Labels, names: Sequence[str]) -> int | None:
    """Return the first token whose label is still an integer."""
    for number, label in enumerate(labels.classes):
        if label not in names and str(label).removeprefix("-").isdecimal():
            return int((labels.ids == number).argmax())
    return None


def label_settings(
    args: Namespace, classes: Sequence[Label], names: Sequence[str]
) -> dict[str, Any]:
    """Return the settings that mention labels, with those replaced by the labels of the data.

    A flag may say "3" where the data has the integer 3, or the name that --label-names gives to 3.
    """
    by_text: dict[str, Any] = {str(number): name for number, name in enumerate(names)}
    by_text |= {str(label): label for label in classes}

    def label(text: Any) -> Any:
        return text if text is None else by_text.get(str(text), text)

    weights, pairs = args.class_weight, args.constraints
    if isinstance(weights, dict):
        weights = {label(key): weight for key, weight in weights.items()}
    if isinstance(pairs, list):
        pairs = [list(map(label, pair)) if isinstance(pair, list) else pair for pair in pairs]
    return {"class_weight": weights, "initial": label(args.initial), "constraints": pairs}
