"""Carries an earlier model's weights over to a new problem."""

import numpy as np

from fastcrf.features.labels import Labels, ids_among
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.kernels.arrays import Array
from fastcrf.train.problem import Problem
from fastcrf.weights import Weights


def starting_vector(problem: Problem, old: Weights) -> Array:
    """Return the earlier value of each weight of the problem, or 0 if it is new."""
    chosen, columns = problem.weight_set, problem.corpus._columns
    if isinstance(old.columns, Vocabulary):
        new_column = columns.find(old.columns.hashes)
    elif not isinstance(columns, Vocabulary) and columns.size == old.columns.size:
        new_column = np.arange(columns.size, dtype=np.int32)
    else:
        raise ValueError(f"warm_start needs the earlier model's n_features, {old.columns.size}")
    n_labels = chosen.n_labels
    new_label = ids_among(Labels(old.classes, np.arange(len(old.classes))), problem.classes)

    vector = np.zeros(chosen.size)
    column, label = new_column[old.pair_columns()].astype(np.int64), new_label[old.labels]
    keys = np.repeat(np.arange(columns.size), np.diff(chosen.starts)) * n_labels + chosen.labels
    old_keys = np.where((column >= 0) & (label >= 0), column * n_labels + label, -1)
    places = np.searchsorted(keys, old_keys)
    found = np.append(keys, -2)[places] == old_keys
    np.add.at(vector, places[found], old.values[found])

    kept = np.flatnonzero(new_label >= 0)
    transitions = np.zeros((n_labels, n_labels))
    transitions[np.ix_(new_label[kept], new_label[kept])] = old.transitions[np.ix_(kept, kept)]
    vector[chosen.n_states :] = transitions[chosen.transitions]
    return vector.astype(problem.layout.dtype)
