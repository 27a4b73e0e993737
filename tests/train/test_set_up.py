"""Hashing, counting and packing give the same bits on any number of threads."""

import collections
import threading

import numpy as np
import pytest

from fastcrf.features import building, encoder
from fastcrf.features.building import as_corpus
from fastcrf.train.problem import counts
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.solvers.dual import packing
from fastcrf.train.solvers.table import make_settings
from tests.support import tagged_words


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(encoder, "_idle", [])
    monkeypatch.setattr(encoder, "_BATCH_ENTRIES", 512)
    monkeypatch.setattr(building, "_LEAST_BESIDE", 100)
    monkeypatch.setattr(counts, "_LEAST_ENTRIES", 100)
    monkeypatch.setattr(packing, "_ENTRIES_PER_THREAD", 100)


def flattened(thing):
    if isinstance(thing, tuple):
        return [part for item in thing for part in flattened(item)]
    return [np.asarray(thing).tobytes()]


def distinct_cells(distinct):
    return distinct._replace(cells=distinct.cells[: distinct.starts[-1]])


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("n_features", [None, 64])
def test_the_threads_change_no_bit(real, n_features):
    X, y = tagged_words(1500, real=real)
    X, y, found = [[], *X, []], [[], *y, []], []
    for n_threads in (1, 2, 3, 7):
        corpus = as_corpus(X, y, n_features, None, n_threads)
        problem = Problem(corpus, None, make_settings({}))
        packed = packing.packed_sequences(
            problem.plan, problem.parts, in_memory, in_memory, n_threads
        )
        results = (
            corpus.shards[0],
            counts.count_here(problem.parts, problem.shape, n_threads),
            counts.run_sums(problem.parts, problem.shape.n_columns, n_threads),
            packed._replace(hot=distinct_cells(packed.hot), cold=distinct_cells(packed.cold)),
        )
        found.append(flattened(results))
    assert all(own == found[0] for own in found)


def test_counts_on_threads_are_those_of_a_counter():
    X, y = tagged_words(1500, real=False)
    problem = Problem(as_corpus(X, y, None, None, 4), None, make_settings({}))
    assert len(counts._pieces(problem.parts[0], problem.shape.n_columns, 4)) == 4
    expected = collections.Counter()
    for x, labels in zip(X, y, strict=True):
        for token, label in zip(x, labels, strict=True):
            for key, value in token.items():
                name, value = (f"{key}:{value}", 1) if isinstance(value, str) else (key, value)
                expected[name, label] += value
    pairs, classes = counts.count_here(problem.parts, problem.shape, 4).states, problem.shape.labels
    rows = zip(pairs.columns(), pairs.labels, pairs.values, strict=True)
    assert {(problem.columns.name(c), classes.classes[j]): n for c, j, n in rows} == dict(expected)


def test_an_error_in_a_later_batch_names_its_sequence_and_leaves_no_thread():
    (X, y), before = tagged_words(500), threading.active_count()
    X[400][0]["size"] = float("nan")
    with pytest.raises(ValueError, match="sequence 400, token 0"):
        as_corpus(X, y, None, None, 2)
    assert threading.active_count() == before
