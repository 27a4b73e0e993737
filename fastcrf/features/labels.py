"""Turns y into label numbers."""

from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.features.encoder import check_collection
from fastcrf.kernels.arrays import Array, locate, starts_of

Label = str | int

MAX_LABELS = 4096  # transitions cost labels^2 in memory, and in time per token
_MAX_SAMPLE_WEIGHT = 1e30


class Labels(NamedTuple):
    """The label of every token."""

    classes: tuple[Label, ...]  # in order of first appearance
    ids: Array  # int32 per token

    def per_token(self) -> list[Label]:
        return np.array(self.classes, object)[self.ids].tolist()


class LabelNumbering:
    """Gives the labels of many batches one numbering."""

    def __init__(self) -> None:
        self.numbers: dict[Label, int] = {}

    def merge(self, labels: Labels) -> Array:
        """Return the labels' numbers here."""
        own = [self.numbers.setdefault(label, len(self.numbers)) for label in labels.classes]
        if len(self.numbers) > MAX_LABELS:
            raise ValueError(
                f"y has over {MAX_LABELS:,} distinct labels; check that it holds labels, not words"
            )
        return np.array(own, np.int32)[labels.ids]

    def labels(self, ids: Array) -> Labels:
        return Labels(tuple(self.numbers), ids)


def _as_list(labels: Any, index: int) -> Sequence[Any]:
    if type(labels) is list:
        return labels
    if isinstance(labels, (bytes, Mapping, Set)) or not isinstance(labels, Iterable):
        raise TypeError(
            f"sequence {index} of y is a {type(labels).__name__}, not a list of labels; "
            "y holds one list per sequence, with one label per token"
        )
    return list(labels)


def _check_lengths(lengths: list[int], starts: Array, first: int) -> None:
    if len(lengths) != len(starts) - 1:
        raise ValueError(
            f"X has {first + len(starts) - 1} sequences but y has {first + len(lengths)}; "
            "give one list of labels per sequence"
        )
    differing = np.flatnonzero(starts_of(lengths) != starts)
    if len(differing):
        s = int(differing[0]) - 1
        raise ValueError(
            f"sequence {first + s} has {starts[s + 1] - starts[s]} tokens but {lengths[s]} labels; "
            "give one label per token"
        )


def place(starts: Array, token: int, first: int = 0) -> str:
    """Name a token for an error message."""
    sequence, position = locate(starts, token)
    return f"sequence {first + sequence}, token {position}"


def encode_labels(y: Any, starts: Array, first: int = 0) -> Labels:
    """Check y against the sequences that begin at `starts`, and number its labels.

    Errors count sequences from `first`.
    """
    check_collection(y, "y")
    sequences = [_as_list(labels, index) for index, labels in enumerate(y, first)]
    _check_lengths([len(labels) for labels in sequences], starts, first)
    flat = list(chain.from_iterable(sequences))
    allowed = (str, int, np.integer, np.bool_)
    if not all(issubclass(kind, allowed) for kind in set(map(type, flat))):
        token = next(t for t, label in enumerate(flat) if not isinstance(label, allowed))
        raise TypeError(
            f"{place(starts, token, first)}: the label is {flat[token]!r}; use strings or integers"
        )
    return number_labels(flat)


def number_labels(flat: Sequence[Any]) -> Labels:
    numbers = {label: number for number, label in enumerate(dict.fromkeys(flat))}
    classes = tuple(label.item() if isinstance(label, np.generic) else label for label in numbers)
    return Labels(classes, np.fromiter(map(numbers.__getitem__, flat), np.int32, len(flat)))


def ids_among(labels: Labels, classes: Sequence[Label]) -> Array:
    """Number each token's label by its place in `classes`, or -1 if it is not there."""
    numbers = {label: number for number, label in enumerate(classes)}
    return np.array([numbers.get(label, -1) for label in labels.classes], np.int32)[labels.ids]


def sequence_weights(sample_weight: Any, n_sequences: int) -> Array:
    """Check `sample_weight` and return it as an array. None gives ones."""
    if sample_weight is None:
        return np.ones(n_sequences)
    try:
        weights = np.array(list(sample_weight), np.float64)
    except (TypeError, ValueError):
        raise TypeError("sample_weight must hold one number per sequence") from None
    if weights.shape != (n_sequences,):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, but there are {n_sequences} sequences; "
            "give one weight per sequence"
        )
    unfit = np.flatnonzero(~((weights >= 0) & (weights <= _MAX_SAMPLE_WEIGHT)))
    if len(unfit):
        raise ValueError(
            f"sequence {unfit[0]}: sample_weight is {weights[unfit[0]]}; "
            f"it must be from 0 to {_MAX_SAMPLE_WEIGHT:g}"
        )
    return weights
