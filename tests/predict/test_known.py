import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import SemiCRF, load, relabel
from fastcrf.core.arrays import split_runs, starts_of
from fastcrf.features.labels import encode_labels
from fastcrf.predict.known import as_segments_write_them
from tests.support import GOLDEN

X = [[[word] for word in text] for text in ("oaao", "oao", "aoobb", "oacb", "bo")]
Y = [
    ["O", "B-A", "I-A", "O"],
    ["O", "B-A", "O"],
    ["B-A", "O", "O", "B-B", "I-B"],
    ["O", "B-A", "B-A", "B-B"],
    ["B-B", "O"],
]


def fit(scheme):
    return SemiCRF(3, c2=0.1).fit(X, relabel(Y, scheme))


@given(
    st.lists(st.lists(st.sampled_from(["O", "B-A", "I-A", "E-A", "S-A", "I-B"]), max_size=6)),
    st.sampled_from(["IOB2", "IOE2", "IOBES", "BILOU", "BMES"]),
)
def test_whole_labellings_are_converted_as_by_relabel(y, scheme):
    classes = list(dict.fromkeys(relabel([["O", "B-A", "B-A", "I-A", "I-A"]], scheme)[0]))
    starts = starts_of(list(map(len, y)))
    written = as_segments_write_them(encode_labels(y, starts), starts, classes)
    assert split_runs(written.per_token(), starts) == relabel(y, scheme)
    assert written.classes == tuple(dict.fromkeys(written.per_token()))


@pytest.mark.parametrize(("scheme", "own"), [("IOB1", "IOB2"), ("IOE1", "IOE2")])
def test_labels_in_the_scheme_of_training_mean_the_same_spans(scheme, own):
    semi, y = fit(scheme), relabel(Y, scheme)
    likelihoods = semi.log_likelihood(X, y)
    assert np.array_equal(likelihoods, fit(own).log_likelihood(X, relabel(Y, own)))
    assert np.all(likelihoods > -1)
    assert semi.predict(X, known=y) == relabel(Y, own)


@pytest.mark.parametrize(("scheme", "alone"), [("IOB1", "B-A"), ("IOE1", "E-A")])
def test_a_known_i_does_not_stretch_its_span(scheme, alone, tmp_path):
    semi, known = fit(scheme), [[None, "I-A", None]]
    semi.save(tmp_path / "model")
    for model in (semi, load(tmp_path / "model"), pickle.loads(pickle.dumps(semi))):
        assert model.predict(X[1:2], known) == [["O", alone, "O"]]
    assert semi.score(X[1:2], known) == 1
    inside = semi.predict_proba(X[1:2])[0][1, [label[-1] == "A" for label in semi.classes_]]
    assert np.exp(semi.log_likelihood(X[1:2], known)) == pytest.approx(inside.sum(), abs=1e-5)


def test_a_known_i_continues_a_span_where_training_marked_each_start():
    assert fit("IOB2").predict(X[1:2], [[None, "I-A", None]])[0][:2] == ["B-A", "I-A"]


def test_a_stored_model_remembers_iob1():
    model = load(GOLDEN / "segments-iob1-1.fcrf")
    assert model.predict(X[1:2], [[None, "I-A", None]]) == [["O", "B-A", "O"]]


def test_a_segment_feature_of_value_0_gets_a_weight_as_a_tokens_does():
    def is_first(x, start, end):
        return {"first": start == 0}

    semi = SemiCRF(1, segment_features=is_first).fit([[[], []]], [["O", "B-A"]])
    assert semi.state_features_["segment of 1:first", "A, 1 long"] < 0
