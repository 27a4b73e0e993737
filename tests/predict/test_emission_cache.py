from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastcrf import CRF, Corpus, SemiCRF
from fastcrf.lattice import long_lattice
from fastcrf.predict import emission_cache, lattice_builder

WORDS = ["a", "an", "Ana", "ÉTÉ", "e\u0301te\u0301", "東京", "42", "_B-1", "", "a|an", "x" * 70]
TEMPLATE = """
U0:%x[0,0]
U1:%m[0,0,"^."]
U2:%X[-8,0]/%t[-8,0,"a"]
U3:%x[-8,0]
U4:%x[3,0]
U5:%m[3,0,".$"]
U6:%x[9,0]
U7:%x[@1,0]
U8:%x[0,0]/%x[0,1]
U9:%x[1,1]
U10:%t[1,1,"N"]
B
"""
KINDS = {
    "text": CRF(features="text"),
    "template": CRF(template=TEMPLATE, start_end_weights=True),
    "folded": CRF(features="text", n_features=64),
    "segments": SemiCRF(features="text"),
}


def text(n_sequences, seed):
    """Tokens of two columns, in sequences both shorter and longer than any pattern reaches."""
    random = np.random.default_rng(seed)
    words = WORDS + [f"w{seed}.{k}" for k in range(20)]
    X = [
        [(words[k], "NV"[k % 2]) for k in random.integers(len(words), size=length)]
        for length in random.integers(0, 12, n_sequences)
    ]
    return X, [[("O", "B-X", "B-Y")[k] for k in random.integers(3, size=len(x))] for x in X]


@pytest.fixture(scope="module", params=KINDS)
def model(request):
    return KINDS[request.param].set_params(c2=0.1, max_iterations=15).fit(*text(80, 0))


def assert_as_from_every_attribute(model, X):
    """A corpus holds all the attributes of each token, so its scores owe nothing to shares."""
    corpus = Corpus.build(
        X, features=model.features, template=model.template, n_features=model.n_features
    )
    assert_allclose(
        np.vstack(model.predict_proba(X)), np.vstack(model.predict_proba(corpus)), atol=1e-5
    )
    assert model.predict(X) == model.predict(corpus)


def test_shares_add_up_to_the_scores_of_all_attributes(model):
    for seed in (0, 1, 0):
        assert_as_from_every_attribute(model, text(40, seed)[0])


def test_shares_are_cut_with_their_batches_and_can_be_forgotten(model, monkeypatch):
    monkeypatch.setattr(emission_cache, "_MOST_BYTES", 0)
    monkeypatch.setattr(lattice_builder, "_BATCH_CELLS", 10_000)
    assert_as_from_every_attribute(model, text(3500, 2)[0])


def test_a_very_long_sequence_goes_without_shares(model, monkeypatch):
    monkeypatch.setattr(long_lattice, "LONG_CELLS", 50)
    assert_as_from_every_attribute(model, text(9, 3)[0])


def test_the_bits_do_not_depend_on_what_was_tagged_before_or_beside(model):
    X = [x for seed in range(4, 12) for x in text(5, seed)[0]]
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda x: model.predict_proba([x])[0], X))
    assert np.array_equal(np.vstack(alone), np.vstack(model.predict_proba(X)))
