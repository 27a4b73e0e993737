"""Carries an earlier model's weights over to a new problem."""

from collections.abc import Sequence

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.pairs import Pairs
from fastcrf.features.labels import Label
from fastcrf.features.vocabulary import Columns, Vocabulary
from fastcrf.lattice.weights import Weights
from fastcrf.train.problem.problem import Problem


def _places(old: Sequence[Label], new: Sequence[Label]) -> Array:
    """Return the index in `new` of each old label, or -1."""
    numbers = {label: number for number, label in enumerate(new)}
    return np.array([numbers.get(label, -1) for label in old], np.int64)


def _new_columns(old: Columns, new: Columns) -> Array:
    if isinstance(old, Vocabulary):
        return new.find(old.hashes).astype(np.int64)
    if isinstance(new, Vocabulary) or new.size != old.size:
        raise ValueError(f"going on from the earlier model needs its n_features, {old.size}")
    return int64_range(new.size)


def _copy(old: Pairs, new_columns: Array, new_labels: Array, new: Pairs, out: Array) -> None:
    """Add each old weight to `out`, at its place among the new pairs if it has one."""
    places = new.find(new_columns[old.columns()], new_labels[old.labels])
    np.add.at(out, places[places >= 0], old.values[places >= 0])


def starting_vector(problem: Problem, old: Weights) -> Array:
    """Return the earlier value of each parameter of the problem, or 0 if it is new."""
    chosen, topology = problem.weight_set, problem.shape.topology
    classes, structure = problem.shape.labels.classes, problem.shape.structure
    columns = _new_columns(old.columns, problem.columns)
    labels = _places(old.classes, classes)
    n = len(classes)
    both = (labels[:, np.newaxis] >= 0) & (labels >= 0)
    pairs = np.where(both, labels[:, np.newaxis] * n + labels, -1).ravel()
    vector = np.zeros(chosen.size)
    states, edges, chain = chosen.sections(vector)
    _copy(
        old.states,
        columns,
        _places(old.space.slot_names, topology.slot_names),
        chosen.states,
        states,
    )
    if old.edges is not None:
        _copy(old.edges, columns, pairs, chosen.edges, edges)

    places = np.concatenate(
        [pairs, *(np.where(labels >= 0, n * (n + side) + labels, -1) for side in (0, 1))]
    )
    all_chain = np.zeros(topology.n_weights + 1)  # the last takes those that are gone
    all_chain[places] = old.chain[: len(places)]
    is_alike = old.classes == classes and old.structure.max_length == structure.max_length
    if is_alike and np.array_equal(old.structure.ngrams, structure.ngrams):  # type: ignore[arg-type]
        all_chain[:-1] = old.chain
    chain[:] = all_chain[chosen.chain]
    start = problem.zeros()
    start[slice(None) if chosen.ties is None else chosen.ties] = vector
    return start
