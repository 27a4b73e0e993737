import pickle

import numpy as np
import pytest

from fastcrf import CRF, SemiCRF, metrics, relabel
from tests.support import GOLDEN, tagged_words


def two_back(seed):
    """After two given labels, each is the label two back plus one."""
    firsts = np.random.default_rng(seed).integers(0, 3, (150, 2)).tolist()
    y = [[(pair[t % 2] + t // 2) % 3 for t in range(10)] for pair in firsts]
    return [
        [[f"is {label}"] if t < 2 else ["?"] for t, label in enumerate(labels)] for labels in y
    ], y


def by_length(seed):
    """Runs of the same word, whose kind is told only by whether their length is odd."""
    X, y = [], []
    for lengths in np.random.default_rng(seed).integers(3, 9, (150, 3)):
        X.append([[word] for n in lengths for word in ["w"] * n + ["gap"]])
        kinds = [(n, "odd" if n % 2 else "even") for n in lengths]
        y.append([tag for n, kind in kinds for tag in [f"B-{kind}", *[f"I-{kind}"] * (n - 1), "O"]])
    return X, y


def test_order_2_learns_what_order_1_cannot():
    first, second = (CRF(order=k, c2=0.1).fit(*two_back(0)).score(*two_back(1)) for k in (1, 2))
    assert second > 0.99 and first < 0.7


def test_segments_learn_what_a_chain_cannot():
    chain, semi = (kind(c2=0.1).fit(*by_length(0)).score(*by_length(1)) for kind in (CRF, SemiCRF))
    assert semi > 0.99 and chain < 0.8


@pytest.mark.parametrize("prefix", ["", "B-"])
def test_segments_of_one_token_are_a_chain(prefix, words):
    X, y = (
        words[0],
        [["O" if label == "L0" else prefix + label for label in row] for row in words[1]],
    )
    chain, semi = CRF().fit(X, y), SemiCRF(max_length=1).fit(X, y)
    assert (semi.classes_, semi.n_weights_) == (chain.classes_, chain.n_weights_)
    np.testing.assert_allclose(
        np.vstack(semi.predict_proba(X)), np.vstack(chain.predict_proba(X)), atol=1e-4
    )


@pytest.mark.parametrize("scheme", ["IOBES", "BILOU", "IOB1"])
def test_segments_in_other_schemes(scheme):
    X, y = by_length(0)
    semi = SemiCRF(c2=0.1).fit(X, relabel(y, scheme))
    assert semi.score(X, relabel(y, scheme)) == 1
    assert semi.predict(X) == relabel(y, "IOB2" if scheme == "IOB1" else scheme)


def test_a_dictionary_of_phrases_carries_over_to_other_lengths():
    places = {"a b", "c", "e f g"}

    def in_dictionary(x, start, end):
        return " ".join(x[start:end]) in places

    X = [list("xabx"), list("cxx"), list("xxab"), list("xc")] * 3
    y = [["O", "B-P", "I-P", "O"], ["B-P", "O", "O"], ["O", "O", "B-P", "I-P"], ["O", "B-P"]] * 3
    semi = SemiCRF(3, segment_features=in_dictionary, template="Ubias\nB", c2=0.01).fit(X, y)
    assert [span[:3] for span in semi.predict_spans([list("zefgz")])[0]] == [(1, 4, "P")]
    assert metrics.span_f1_score(y, semi.predict(X)) == 1


def test_what_cannot_fit_is_refused_up_front():
    with pytest.raises(
        ValueError, match=r"sequence 0, token 1: the X span .* 3 tokens, more than max_length=2"
    ):
        SemiCRF(2).fit([[[]] * 4], [["O", "B-X", "I-X", "I-X"]])
    with pytest.raises(ValueError, match=r"would have [\d,]+ states .* lower the order"):
        CRF(order=9, all_possible_transitions=True).fit(*tagged_words(50, n_labels=20))
    with pytest.raises(ValueError, match=r"needs labels such as B-PER.*'PAD'"):
        SemiCRF().fit([[[]] * 3], [["B-X", "O", "PAD"]])
    with pytest.raises(ValueError, match="edge features need a first-order chain"):
        CRF(order=2, edge_features=True).fit(*tagged_words(5))
    with pytest.raises(ValueError, match="need algorithm='lbfgs' or 'l2sgd'"):
        CRF("ap", order=2).fit(*tagged_words(5))


def test_golden_pickle_opens():
    semi = pickle.loads((GOLDEN / "semi-estimator-1.pickle").read_bytes())
    assert semi.get_params() == SemiCRF().get_params()
    assert semi.predict([[{"w": "the"}, {"w": "café", "n": 2.5}, {"w": "seven"}]]) == [
        ["B-X", "I-X", "O"]
    ]
