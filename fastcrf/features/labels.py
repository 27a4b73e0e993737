"""Turns y into label numbers."""

import warnings
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.accuracy import Agreement
from fastcrf.core.arrays import Array, locate, starts_of
from fastcrf.core.errors import (
    SequenceTypeError,
    SequenceValueError,
)
from fastcrf.features import cpython
from fastcrf.features.encoder import check_collection
from fastcrf.jit.decorators import gil_kernel

Label = str | int

MAX_LABELS = 4000  # transitions cost labels^2 in memory, and in time per token
_MAX_SAMPLE_WEIGHT = 1e30
_LABEL_TYPES = (str, int, np.integer, np.bool_)
_ONE_LABEL_EACH = (
    "A list, tuple or set is read as the candidates for one label. For one-hot rows, pass the "
    "index of the 1. For joint labels such as (pos, ner), join them into one string: f'{pos}|{ner}'"
)


class Labels(NamedTuple):
    """What is known of the label of every token."""

    classes: tuple[Label, ...]  # in order of first appearance
    ids: Array  # int32 per token: a class, -1 for any, or -2 - k for the classes in sets[k]
    sets: tuple[tuple[int, ...], ...] = ()  # the candidates of partly labelled tokens

    def entries(self) -> list[Any]:
        """Return what each id stands for: a label, a frozenset of candidates, or None.

        The sets and None come last and in reverse, so ``entries()[id]`` works for negative ids too.
        """
        sets = [frozenset(self.classes[k] for k in members) for members in reversed(self.sets)]
        return [*self.classes, *sets, None]

    def per_token(self) -> list[Any]:
        entries = self.entries()
        return np.fromiter(entries, object, len(entries))[self.ids].tolist()

    def without_ids(self) -> "Labels":
        return self._replace(ids=np.zeros(0, np.int32))

    def permitted(self, classes: Sequence[Label]) -> Array:
        """Return a boolean matrix whose row `id` says which of `classes` that id permits.

        `classes` may differ from ``self.classes``, as a model's do from those of its test data.
        """
        numbers = {label: number for number, label in enumerate(classes)}
        rows = np.zeros((len(self.classes) + len(self.sets) + 1, len(classes)), bool)
        for row, entry in zip(rows, self.entries()[:-1], strict=False):
            members = entry if isinstance(entry, frozenset) else [entry]
            row[[numbers[label] for label in members if label in numbers]] = True
        rows[-1] = True
        return rows

    def compared_with(self, predicted: Array, classes: Sequence[Label], starts: Array) -> Agreement:
        """Compare these labels with predictions, which are indices into `classes`."""
        return Agreement(self.ids != -1, ~self.permitted(classes)[self.ids, predicted], starts)

    def check_informative(self, classes: Sequence[Label], name: str = "y") -> None:
        """Refuse labels that say nothing: sets of candidates that all permit all `classes`."""
        has_only_candidates = self.sets and self.ids.min(initial=0) < -1 and self.ids.max() < 0
        if has_only_candidates and self.permitted(classes)[np.unique(self.ids)].all():
            raise ValueError(f"{name} rules out no label at any token. {_ONE_LABEL_EACH}")


class LabelNumbering:
    """Gives the labels of many batches one numbering."""

    def __init__(self, classes: Iterable[Label] = ()) -> None:
        self.numbers = {label: number for number, label in enumerate(classes)}
        self._sets: dict[tuple[int, ...], int] = {}

    def number(self, entry: Any) -> int:
        """Return the id of a label, a frozenset of candidates or None, as in `Labels.ids`."""
        if entry is None:
            return -1
        if not isinstance(entry, frozenset):
            label = entry.item() if isinstance(entry, np.generic) else entry
            return self.numbers.setdefault(label, len(self.numbers))
        members = tuple(sorted(map(self.number, sorted(entry, key=str))))
        return (
            members[0]
            if len(members) == 1
            else -2 - self._sets.setdefault(members, len(self._sets))
        )

    def merge(self, labels: Labels) -> Array:
        """Return each token's id in this numbering, adding any labels that are new to it."""
        new_ids = np.array(list(map(self.number, labels.entries())), np.int32)
        _check_count(len(self.numbers))
        return new_ids[labels.ids]

    def labels(self, ids: Array) -> Labels:
        return Labels(tuple(self.numbers), ids, tuple(self._sets))


def _as_list(labels: Any, sequence: int, name: str) -> Sequence[Any]:
    if isinstance(labels, (bytes, Mapping, Set)) or not isinstance(labels, Iterable):
        raise SequenceTypeError(
            sequence,
            None,
            f"of {name} is a {type(labels).__name__}, not a list of labels; "
            "give one list per sequence, with one label per token",
            separator=" ",
        )
    return list(labels)


def _check_lengths(lengths: list[int], starts: Array, first: int, name: str) -> None:
    if len(lengths) != len(starts) - 1:
        raise ValueError(
            f"X has {first + len(starts) - 1} sequences but {name} has {first + len(lengths)}; "
            "give one list of labels per sequence"
        )
    differing = np.flatnonzero(starts_of(lengths) != starts)
    if len(differing):
        s = int(differing[0]) - 1
        check_label_count(first + s, starts[s + 1] - starts[s], lengths[s])


def check_label_count(sequence: int, n_tokens: int, n_labels: int) -> None:
    if n_tokens != n_labels:
        problem = f"has {n_tokens} tokens but {n_labels} labels; give one label per token"
        raise SequenceValueError(sequence, None, problem, separator=" ")


def encode_labels(y: Any, starts: Array, first: int = 0, name: str = "y") -> Labels:
    """Check y against the sequences that begin at `starts`, and number its labels.

    Errors call it `name`, and count sequences from `first`.
    """
    check_collection(y, name)
    sequences = []
    for s, labels in enumerate(y):
        if labels is None:  # nothing is known of this sequence
            labels = [None] * int(np.diff(starts[s : s + 2]).sum())
        elif type(labels) is not list:
            labels = _as_list(labels, first + s, name)
        sequences.append(labels)
    _check_lengths(list(map(len, sequences)), starts, first, name)
    if (strings := _number_strings(sequences, starts)) is not None:
        return strings
    flat = list(chain.from_iterable(sequences))
    kinds = set(map(type, flat)) - {type(None)}
    if not all(issubclass(kind, _LABEL_TYPES) for kind in kinds):
        for token, entry in enumerate(flat):
            if isinstance(entry, bytes):
                entry = flat[token] = entry.decode(errors="backslashreplace")
            members = entry if isinstance(entry, (Set, list, tuple)) else None
            if members and all(isinstance(label, _LABEL_TYPES) for label in members):
                flat[token] = frozenset(members)
            elif not (entry is None or isinstance(entry, _LABEL_TYPES)):
                sequence, position = locate(starts, token)
                raise SequenceTypeError(
                    first + sequence,
                    position,
                    f"the label is {entry!r}; use a string or an integer, a set of those, or None",
                )
        if name == "y" and all(issubclass(kind, (list, tuple)) for kind in kinds):
            message = f"every label in y is a list or tuple. {_ONE_LABEL_EACH}"
            warnings.warn(f"{message}. If candidates are meant, write sets", stacklevel=2)
    labels = number_labels(flat)
    _check_count(len(labels.classes))
    return labels


@gil_kernel
def _look_up(
    rows: int, starts: Array, place: tuple[int, int], numbers: int, ids: Array, types: Array
) -> tuple[int, int]:
    """Number the labels of a list of lists by a dict, from a (sequence, token) on.

    Returns the place of the first label that is not there, with the token -1 if it is no string.
    The list and the dict are given by their addresses.
    """
    for s in range(place[0], len(starts) - 1):
        row, length = cpython.list_item(rows, s), starts[s + 1] - starts[s]
        if cpython.list_size(row) != length:  # another thread has changed it
            return s, -1
        for t in range(place[1] if s == place[0] else 0, length):
            label = cpython.list_item(row, t)
            if cpython.kind_of(label, types) != cpython.TEXT:
                return s, -1
            number = cpython.dict_item(numbers, label)
            if number == 0:
                return s, t
            ids[starts[s] + t] = cpython.as_integer(number)
    return len(starts) - 1, 0


def _number_strings(rows: list[Any], starts: Array) -> Labels | None:
    """Number labels that are all strings, several times as fast as Python can."""
    numbering, ids, s, t = LabelNumbering(), np.empty(starts[-1], np.int32), 0, 0
    while cpython.AVAILABLE and t >= 0:
        s, t = _look_up(id(rows), starts, (s, t), id(numbering.numbers), ids, cpython.TYPE_TABLE)
        if s == len(rows):
            return numbering.labels(ids)
        if t >= 0:
            n_before = len(numbering.numbers)
            if numbering.number(rows[s][t]) < n_before:  # NumPy's strings drop a last NUL
                break
            _check_count(n_before + 1)
    return None


def _check_count(n_labels: int) -> None:
    if n_labels > MAX_LABELS:
        raise ValueError(
            f"y has over {MAX_LABELS:,} distinct labels; check that it holds labels, not words"
        )


def number_labels(flat: Sequence[Any]) -> Labels:
    numbering = LabelNumbering()
    ids = {entry: numbering.number(entry) for entry in dict.fromkeys(flat)}
    return numbering.labels(np.fromiter(map(ids.__getitem__, flat), np.int32, len(flat)))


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
        raise SequenceValueError(
            unfit[0],
            None,
            f"sample_weight is {weights[unfit[0]]}; it must be from 0 to {_MAX_SAMPLE_WEIGHT:g}",
        )
    return weights
