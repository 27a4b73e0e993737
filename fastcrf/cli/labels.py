"""What the flags say of labels: their names, and which are not known."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import Any

from fastcrf.features.labels import Label, Labels, number_labels


def _mapped(labels: Labels, entries: list[Any]) -> Labels:
    read = number_labels(entries)
    return read._replace(ids=read.ids[labels.ids])


def partly_known(labels: Labels, classes: Collection[Label] = ()) -> Labels:
    """Read ? and _ as unknown, and A|B as candidates. Text that names one of `classes` is that."""
    spelt = {str(label): label for label in classes}

    def entry(text: str) -> Any:
        if text in spelt or text in ("?", "_"):
            return spelt.get(text)
        return frozenset(spelt.get(part, part) for part in text.split("|") if part) or text

    return _mapped(labels, [entry(c) if isinstance(c, str) else c for c in labels.entries()])


def named(labels: Labels, names: Sequence[str]) -> Labels:
    """Give integer labels their names, also where they are candidates, as in 1|2."""
    spelt = {f"{n}{end}": name for n, name in enumerate(names) for end in ("", ".0")}

    def name(label: Any) -> Any:
        return label if label is None else "|".join(spelt.get(p, p) for p in str(label).split("|"))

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
    """Return the settings that name labels, spelt as the data does: a flag's 3 is only text."""
    spelt: dict[str, Any] = {str(number): name for number, name in enumerate(names)}
    spelt |= {str(label): label for label in classes}

    def label(text: Any) -> Any:
        return text if text is None else spelt.get(str(text), text)

    weights, pairs = args.class_weight, args.constraints
    if isinstance(weights, dict):
        weights = {label(key): weight for key, weight in weights.items()}
    if isinstance(pairs, list):
        pairs = [list(map(label, pair)) if isinstance(pair, list) else pair for pair in pairs]
    return {"class_weight": weights, "initial": label(args.initial), "constraints": pairs}
