"""A model's weights as Python objects and as text, in python-crfsuite's layout."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.io.stored import crfsuite_file
from fastcrf.lattice.weights import Weights

_HEADER_FIELDS = ("magic", "size", "type", "version", "num_features", "num_labels", "num_attrs")
_OFFSET_FIELDS = ("off_features", "off_labels", "off_attrs", "off_labelrefs", "off_attrrefs")


class Info(NamedTuple):
    header: dict[str, str]  # empty if CRFsuite's format cannot hold the model
    labels: dict[Label, str]  # each one's number, as text
    attributes: dict[str, str]
    transitions: dict[tuple[Label, Label], float]
    state_features: dict[tuple[str, Label], float]


def attribute_names(weights: Weights) -> dict[int, str]:
    """Name each column that has a weight."""
    columns = weights.columns
    if isinstance(columns, Vocabulary):
        return dict(enumerate(columns.strings()))
    return {
        c: columns.name(c) for c in np.flatnonzero(weights.states.nonzeros_per_column()).tolist()
    }


def state_features(weights: Weights, names: dict[int, str]) -> dict[tuple[str, Label], float]:
    columns = (part.tolist() for part in (weights.states.columns(), *weights.states[1:]))
    slot_names = weights.space.slot_names
    return {(names[c], slot_names[j]): w for c, j, w in zip(*columns, strict=True)}


def transition_features(weights: Weights) -> dict[tuple[Label, Label], float]:
    classes, matrix = weights.classes, weights.transitions
    return {(classes[i], classes[j]): float(matrix[i, j]) for i, j in np.argwhere(matrix)}


def info_of(weights: Weights, header: bytes | None) -> Info:
    """`header` is that of the CRFsuite file which the weights came from, if they did."""
    if header is None:
        with contextlib.suppress(ValueError):
            header = crfsuite_file.encode(weights)
    names = attribute_names(weights)
    return Info(
        {} if header is None else _header_fields(header),
        {label: str(number) for number, label in enumerate(weights.classes)},
        {name: str(number) for number, name in names.items()},
        transition_features(weights),
        state_features(weights, names),
    )


def _header_fields(header: bytes) -> dict[str, str]:
    values = crfsuite_file.HEADER.unpack_from(header)
    n_plain = len(_HEADER_FIELDS)
    texts = [v.decode() if isinstance(v, bytes) else str(v) for v in values[:n_plain]]
    texts += [f"0x{offset:X}" for offset in values[n_plain:]]
    return dict(zip((*_HEADER_FIELDS, *_OFFSET_FIELDS), texts, strict=True))


def text_of(info: Info) -> str:
    def numbered(names: dict[Any, str]) -> list[str]:
        return [f"{number:>5}: {_spelt(name)}" for name, number in names.items()]

    def weighted(kind: int, weights: dict[Any, float]) -> list[str]:
        return [f"({kind}) {_spelt(a)} --> {_spelt(b)}: {w:f}" for (a, b), w in weights.items()]

    sections = {
        "FILEHEADER": [f"{name}: {value}" for name, value in info.header.items()],
        "LABELS": numbered(info.labels),
        "ATTRIBUTES": numbered(info.attributes),
        "TRANSITIONS": weighted(1, info.transitions),
        "STATE_FEATURES": weighted(0, info.state_features),
    }
    return "".join(
        "".join([f"{title} = {{\n", *(f"  {line}\n" for line in lines), "}\n\n"])
        for title, lines in sections.items()
    )


def _spelt(label: Label) -> str:
    return str.__str__(label) if isinstance(label, str) else str(label)  # an Enum by its value
