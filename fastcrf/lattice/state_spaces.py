"""The states and steps of the lattice, for each kind of model.

Higher-order and semi-Markov models are ordinary chains over more states. Each labelling has exactly
one path, so every recursion serves them unchanged.

The chain weights are one vector: (labels, labels) transitions, then (2, labels) start and end
weights, then those of the model's kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.spans import SegmentLabels
from fastcrf.features.labels import Label

MAX_STEPS = 1 << 24  # allowed steps between states: each costs about 100 bytes
NO_WEIGHT = -1


@dataclass(frozen=True, eq=False)
class Structure:
    """All that shapes a model's lattice, beyond its labels."""

    # (labels + 1, labels + 1) scores that are not learnt; -inf forbids. The last label is "outside
    # the sequence", so its row is for the start and its column for the end.
    fixed: Array | None = None
    # (n, order + 1): the runs of 2 or more labels that the model knows, padded on the left with -1.
    ngrams: Array | None = None
    max_length: int | None = None  # of a segment
    scores_segments: bool = False  # with a function of the whole segment
    label_parts: str | None = None  # what joins the parts of a label, if those have weights


class StateSpace(NamedTuple):
    labels: Array  # per state
    steps: Array  # (steps, 2): from, to
    step_weights: Array  # (steps, any): the chain weights that its score sums
    at_ends: Array  # (2, states): may a path start, and end, here?
    end_weights: Array  # (2, states, any)
    n_weights: int
    # (state, slot) pairs. A slot is a label of the state weights, and a state scores the sum of its
    # slots. None if the states are just the labels.
    slots: Array | None
    slot_names: Sequence[Label]


def state_space(structure: Structure, classes: Sequence[Label]) -> StateSpace:
    if structure.max_length is not None:
        segments = SegmentLabels(classes, structure.max_length)
        return _segments(segments, structure.max_length, structure.scores_segments)
    ngrams, separator = structure.ngrams, structure.label_parts
    space = _first_order(classes) if ngrams is None else _histories(classes, ngrams)
    if separator is None:
        return space
    parts, has_part = parts_of_labels(classes, separator)
    states, of_parts = np.nonzero(has_part[space.labels])
    of_labels = np.column_stack((int64_range(len(space.labels)), space.labels))
    slots = np.vstack((of_labels, np.column_stack((states, len(classes) + of_parts))))
    names = [*classes, *(f"{part}, part" for part in parts)]
    return space._replace(slots=slots[np.argsort(slots[:, 0], kind="stable")], slot_names=names)


def parts_of(label: Label, separator: str) -> list[str]:
    return [part for part in dict.fromkeys(str(label).split(separator)) if part]


def parts_of_labels(classes: Sequence[Label], separator: str) -> tuple[list[str], Array]:
    """Return the parts, whose slots follow those of the labels, and bools by (label, part)."""
    split = [parts_of(label, separator) for label in classes]
    numbers = {part: k for k, part in enumerate(dict.fromkeys(chain.from_iterable(split)))}
    has_part = np.zeros((len(classes), len(numbers)), bool)
    for row, parts in zip(has_part, split, strict=True):
        row[[numbers[part] for part in parts]] = True
    return list(numbers), has_part


def _label_ends(labels: Array, n_labels: int) -> Array:
    """Return the indices of the start and the end weight of each state, given its label."""
    return n_labels**2 + np.stack((labels, n_labels + labels))[..., np.newaxis]


def _first_order(classes: Sequence[Label]) -> StateSpace:
    n = len(classes)
    labels, pairs = int64_range(n), np.arange(n * n, dtype=np.int32)
    steps, anywhere = np.column_stack(np.divmod(pairs, n)), np.ones((2, n), bool)
    ends = _label_ends(labels, n)
    return StateSpace(
        labels, steps, pairs[:, np.newaxis], anywhere, ends, n * (n + 2), None, classes
    )


def check_size(n_states: int, n_steps: int, advice: str) -> None:
    if n_steps > MAX_STEPS:
        raise ValueError(
            f"the lattice would have {n_states:,} states and {n_steps:,} steps per token, "
            f"and the limit is {MAX_STEPS:,} steps; {advice}"
        )


def _histories(classes: Sequence[Label], ngrams: Array) -> StateSpace:
    """A state is the longest known run of at most `order` labels that the path ends with."""
    n, order = len(classes), ngrams.shape[1] - 1
    known = [tuple(label for label in row if label >= 0) for row in ngrams.tolist()]
    histories = [(label,) for label in range(n)] + [run for run in known if len(run) <= order]
    number = {run: state for state, run in enumerate(histories)}
    check_size(len(histories), len(histories) * n, "lower the order")

    # For each state and next label: the state one longer, and the weight of that run. The extra
    # last row stands for the empty history.
    longer, weight = np.full((2, len(histories) + 1, n), -1, np.int64)
    longer[-1] = int64_range(n)
    for k, run in enumerate(known):
        longer[number[run[:-1]], run[-1]] = number.get(run, -1)
        weight[number[run[:-1]], run[-1]] = n * (n + 2) + k if len(run) > 2 else NO_WEIGHT
    shorter = np.array([*(number.get(run[1:], -1) for run in histories), -1], np.int64)

    labels, suffix = np.array([run[-1] for run in histories], np.int64), int64_range(len(histories))
    targets, step_weights = longer[suffix], [labels[:, np.newaxis] * n + int64_range(n)]
    for _ in range(order):
        step_weights.append(weight[suffix])
        suffix = shorter[suffix]
        targets = np.where(targets < 0, longer[suffix], targets)
    states = int64_range(len(histories))
    return StateSpace(
        labels,
        np.column_stack((np.repeat(states, n), targets.ravel())),
        np.stack(step_weights, axis=-1).reshape(targets.size, -1),
        np.stack((states < n, states >= 0)),
        _label_ends(labels, n),
        n * (n + 2) + len(known),
        np.column_stack((states, labels)),
        classes,
    )


def segment_slot(kind: Label, length: int) -> str:
    return f"{kind}, {length} long"


def _segments(scheme: SegmentLabels, max_length: int, scores_segments: bool) -> StateSpace:
    """A state is a kind and a position in a segment, and says whether the segment ends there.

    A segment's length is known on the step into its last token, which carries the length's weight.
    So one last state per kind will do, unless a function scores each (kind, length) at each token.
    """
    n, n_kinds = len(scheme.classes), len(scheme.kinds)
    check_size(n_kinds * max_length, 2 * n_kinds**2 * max_length, "lower max_length")
    slot_numbers = {kind: number for number, kind in enumerate(scheme.kinds)}
    labels: list[int] = []  # per state
    slots: list[tuple[int, int]] = []  # (state, slot)
    steps: list[tuple[int, int, int, int]] = []  # (from, to, transition weight, length weight)
    firsts: list[tuple[int, int, int]] = []  # (state that starts a segment, label, length weight)
    lasts: list[tuple[int, int]] = []  # (state that ends a segment, label)

    def add_state(number: int, first: bool, last: bool, length: int, longest: int) -> int:
        kind, state = scheme.kinds[number], len(labels)
        labels.append(scheme.label(number, first, last))
        names: list[Any] = [kind]
        if longest > 1:  # in a segment of one token, these would only repeat the inside's weights
            if first:
                names.append(f"{kind}, first")
            if last:
                names.append(f"{kind}, last")
        if last and scores_segments:
            names.append(segment_slot(kind, length))
        slots.extend((state, slot_numbers.setdefault(name, len(slot_numbers))) for name in names)
        if last:
            lasts.append((state, scheme.leading_label(number)))
        return state

    for number in range(n_kinds):
        longest, label = max_length if scheme.is_span[number] else 1, scheme.leading_label(number)
        # The weight of this kind's length k has the index by_length + k.
        by_length = n * (n + 2) + number * max_length - 1
        single = add_state(number, True, True, 1, longest)
        firsts.append((single, label, by_length + 1 if longest > 1 else NO_WEIGHT))
        inner = last = -1
        for length in range(2, longest + 1):
            previous, inner = inner, add_state(number, length == 2, False, length - 1, longest)
            if length == 2:
                firsts.append((inner, label, NO_WEIGHT))
            else:
                steps.append((previous, inner, NO_WEIGHT, NO_WEIGHT))
            if length == 2 or scores_segments:
                last = add_state(number, False, True, length, longest)
            steps.append((inner, last, NO_WEIGHT, by_length + length))
    steps += [(i, j, a * n + b, extra) for i, a in lasts for j, b, extra in firsts]

    at_ends, end_weights = np.zeros((2, len(labels)), bool), np.full((2, len(labels), 2), NO_WEIGHT)
    for state, label, extra in firsts:
        at_ends[0, state], end_weights[0, state] = True, (n * n + label, extra)
    for state, label in lasts:
        at_ends[1, state], end_weights[1, state, 0] = True, n * n + n + label
    table, n_weights = np.array(steps, np.int64), n * (n + 2) + n_kinds * max_length
    return StateSpace(
        np.array(labels, np.int64),
        table[:, :2],
        table[:, 2:],
        at_ends,
        end_weights,
        n_weights,
        np.array(slots, np.int64),
        list(slot_numbers),
    )
