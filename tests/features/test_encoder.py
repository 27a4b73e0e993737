import collections
import decimal
import itertools
import sys

import numpy as np
import pandas as pd
import pycrfsuite
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import Corpus
from fastcrf.core.arrays import split_runs
from fastcrf.features import encoder
from fastcrf.features.plain import token_attributes


def encoded(X, keeps_zeros=True):
    """Return the (name, value) pairs of each token of each sequence."""
    sequences = []
    for buffer in encoder.Encoder(keeps_zeros=keeps_zeros).batches(X):
        text, starts = buffer.names()
        tokens = buffer.tokens(np.zeros(buffer.n_entries))
        pairs = list(zip(split_runs(text.tobytes(), starts), tokens.values.tolist(), strict=True))
        sequences += split_runs(split_runs(pairs, tokens.token_starts), tokens.sequence_starts)
    return sequences


text = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=12)
numbers = st.floats(-1e6, 1e6) | st.integers(-9, 2**40) | st.booleans()
numpy_scalars = st.sampled_from([np.float32(0.5), np.float64(-1), np.int64(3), np.uint8(2)])
crfsuite_values = st.recursive(
    text | text.map(str.encode) | numbers | numpy_scalars | st.lists(text) | st.sets(text),
    lambda inner: st.dictionaries(text, inner, max_size=3),
    max_leaves=8,
)
crfsuite_tokens = st.dictionaries(text, crfsuite_values, max_size=5) | st.lists(text, max_size=5)
vectors = st.lists(numbers, max_size=12) | st.builds(
    np.array, st.lists(st.integers(0, 99), max_size=12), st.sampled_from(["f4", "f8", ">f8", "i2"])
)
tokens = crfsuite_tokens | st.dictionaries(text, vectors | text | st.tuples(text, text)) | vectors


@given(crfsuite_tokens)
def test_names_are_those_of_python_crfsuite(token):
    theirs = pycrfsuite.ItemSequence([token]).items()[0]
    assert {name.decode(): value for name, value in token_attributes(token)} == theirs


@given(st.lists(st.lists(tokens, max_size=4), max_size=4), st.sampled_from([1, 16, 4096]))
def test_compiled_walk_matches_plain_encoder(X, buffer_size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoder, "_BATCH_ENTRIES", buffer_size)
        patch.setattr(encoder, "_idle", [])
        assert encoded(X) == [[token_attributes(token) for token in x] for x in X]


def test_usual_input_never_reaches_the_plain_encoder(monkeypatch):
    monkeypatch.delattr(encoder, "append_sequence")
    vector = np.array([0.5, 2], np.float32)
    token = {"a": "é", "b": {"c": ["d"], "e": np.True_}, "f": -1, "v": vector}
    references = sys.getrefcount(vector)
    names = [b"a:\xc3\xa9", b"b:c:d", b"b:e", b"f", b"v:0", b"v:1"]
    assert encoded([(token,)]) == [[list(zip(names, [1, 1, 1, -1, 0.5, 2], strict=True))]]
    assert sys.getrefcount(vector) == references


def test_unusual_input():
    deep = {"end": 2}
    for _ in range(20):
        deep = {"k": deep}
    X = [
        [collections.Counter("aab"), {"x" * 5000: {"y": decimal.Decimal("0.5")}}],
        [deep, {"v": np.arange(4.0)[::2]}, {b"raw": np.array(3.0)}],
        pd.DataFrame({"w": ["p"], 7: [1.5]}),
        np.array([["s", "t"]]),
    ]
    assert encoded(X) == [
        [[(b"a", 2), (b"b", 1)], [(b"x" * 5000 + b":y", 0.5)]],
        [[(b"k:" * 20 + b"end", 2)], [(b"v:0", 0), (b"v:1", 2)], [(b"raw", 3)]],
        [[(b"w:p", 1), (b"7", 1.5)]],
        [[(b"s", 1), (b"t", 1)]],
    ]


@pytest.mark.parametrize("form", [np.array, np.matrix, sp.csr_matrix, sp.coo_array, sp.lil_matrix])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrix_columns_are_named_by_number(form):
    matrix = np.zeros((3, 120))
    matrix[0, 0], matrix[2, 10], matrix[2, 119] = 1, -2, 3
    assert encoded([form(matrix)]) == [[[(b"0", 1)], [], [(b"10", -2), (b"119", 3)]]]


def test_iterators_that_invalidate_their_items():
    rows = [(0, "a"), (0, "b"), (1, "c")]
    X = (([word] for _, word in group) for _, group in itertools.groupby(rows, lambda row: row[0]))
    assert encoded(X) == [[[(b"a", 1)], [(b"b", 1)]], [[(b"c", 1)]]]


def _holds_itself():
    token = {}
    token["loop"] = token
    return token


@pytest.mark.parametrize(
    ("token", "error", "message"),
    [
        ({"f": float("nan")}, ValueError, "feature 'f' is nan"),
        ({"f": {"g": -np.inf}}, ValueError, "feature 'f:g' is -inf"),
        ({"f": np.array([0, np.nan])}, ValueError, "feature 'f:1' is nan"),
        ({"f": 10**400}, ValueError, "feature 'f' is inf"),
        ({"f": None}, TypeError, "feature 'f' is None"),
        ({"f": 1j}, TypeError, "feature 'f' has a value of type complex"),
        ({"f": [1.0, "a"]}, TypeError, "feature 'f:1' has a value of type str"),
        ({"f": "\ud800"}, ValueError, "feature 'f:.*lone surrogate"),
        ({3: "a"}, TypeError, "feature name 3 must be a string"),
        (["a", None], TypeError, "feature name None must be a string"),
        ("word", TypeError, "found the string 'word'"),
        (None, TypeError, "a token's features must be a dict or a list"),
        (_holds_itself(), ValueError, "feature 'loop:.*nested"),
    ],
)
def test_bad_features_are_named(token, error, message):
    with pytest.raises(error, match=f"sequence 1, token 2: {message}"):
        Corpus.build([[{"ok": 1}], [{}, {}, token]])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (None, "X must be a list of sequences"),
        ("text", "X must be a list of sequences"),
        ([{"f": 1}], "sequence 0 is a dict"),
        (["a sentence"], "sequence 0 is a str"),
        (np.zeros((3, 2)), "X is one matrix"),
        ([np.zeros((1, 2)), np.zeros((1, 3))], "sequence 1 is a matrix with 3 columns, but 2"),
        ([sp.csr_matrix([[0, 0], [0, np.inf]])], "sequence 0, token 1: feature 1 is inf"),
        ([np.ma.masked_equal([[1, 2]], 2)], "sequence 0, token 0: feature 1 is nan"),
    ],
)
def test_bad_shapes_are_named(X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Corpus.build(X)


def test_names_of_every_length_at_every_place_in_a_page():
    keys = [
        f"{k:04}"[-size:].rjust(size, "é" if k % 7 == 0 else "k")
        for k in range(400)
        for size in range(1, 70)
    ]
    assert encoded([[{key: key} for key in keys]]) == [
        [[(f"{key}:{key}".encode(), 1)] for key in keys]
    ]


def test_prediction_may_leave_out_zeros_and_nothing_else():
    token = {"a": False, "b": True, "c": 0.0, "d": {"e": 0, "f": -1}, "g": "0", "h": 1e-300}
    assert encoded([[token]], keeps_zeros=False) == [
        [[(b"b", 1), (b"d:f", -1), (b"g:0", 1), (b"h", 1e-300)]]
    ]
    assert encoded([[token]]) == [[token_attributes(token)]]
