import itertools

import numpy as np
import pytest
import seqeval.scheme
from hypothesis import given
from hypothesis import strategies as st

from bench.workloads import WORKLOADS
from fastcrf import CRF, metrics, relabel
from fastcrf.core.spans import find_spans

SPANS = [["B-X", "I-X", "I-X", "O", "B-Y", "B-X", "B-Y", "I-Y", "I-Y"]]


def features(y):
    return [[[f"t{t}"] for t in range(len(labels))] for labels in y]


@pytest.mark.parametrize("scheme", ["IOB2", "IOBES", "BILOU", "IOB1"])
@given(st.lists(st.sampled_from(["O", "B-X", "I-X", "I-Y", "E-Y", "S-X"]), max_size=9))
def test_relabel_keeps_the_spans(scheme, labels):
    (converted,) = relabel([labels], scheme)
    assert find_spans(converted) == find_spans(labels)
    if scheme != "IOB1":  # seqeval's strict IOB1 drops some well-formed spans
        entities = seqeval.scheme.Tokens(converted, getattr(seqeval.scheme, scheme)).entities
        assert [(e.start, e.end, e.tag) for e in entities] == find_spans(labels)


@pytest.mark.parametrize("scheme", ["BIO", "IOBES", "BILOU"])
def test_a_scheme_allows_just_the_well_formed_labellings(scheme):
    y = relabel(SPANS, scheme)
    crf = CRF(constraints=scheme).fit(features(y), y)
    allowed = {tuple(labels) for labels, _ in crf.predict_nbest([[[]] * 3], 1000)[0]}
    every = itertools.product(crf.classes_, repeat=3)
    assert allowed == {labels for labels in every if relabel([labels], scheme) == [list(labels)]}


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd", "ap", "pa", "arow"])
def test_every_trainer_keeps_the_constraints(algorithm):
    crf = CRF(algorithm, constraints="BIO", start_end_weights=True, max_iterations=30).fit(
        features(SPANS), SPANS
    )
    assert crf.predict(features(SPANS)) == SPANS
    assert crf.predict_single([["t1"]]) != ["I-X"]
    assert crf.log_likelihood([[[], []]], [["O", "I-X"]]) == -np.inf
    assert crf.predict_pairwise([[[], []]])[0][0, crf.classes_.index("O"), 1] == 0


def test_few_transitions_among_many_labels_are_listed():
    n = 200
    y = [[(first + t) % n for t in range(4)] for first in range(n)]
    X = [[[f"w{labels[0]}"], [], [], []] for labels in y]
    crf = CRF(constraints=[(j, (j + d) % n) for j in range(n) for d in (0, 1)]).fit(X, y)
    assert crf.model_._builder.tables("float32").topology.n_cells < 3 * n
    assert crf.predict(X) == y


def test_gold_labels_that_break_them_are_named():
    y = [["B-X"], ["O", "I-X", "O"]]
    with pytest.raises(ValueError, match=r"sequence 1, token 1: 'I-X' after 'O' .*IOB1.*relabel"):
        CRF(constraints="BIO").fit(features(y), y)
    with pytest.raises(ValueError, match="sequence 0, token 0: 'B-X' at the start, as the last"):
        CRF(constraints="IOBES").fit(features(y), y)
    with pytest.raises(ValueError, match="does not fit the label 'NOUN'"):
        CRF(constraints="BIO").fit([[[]]], [["NOUN"]])


def test_no_path_is_a_clear_error():
    crf = CRF(constraints="BIO").fit(features(SPANS), SPANS)
    X, known = [[[]], [[], [], []]], [None, [None, "O", {"I-X", "I-Y"}]]
    calls = crf.predict, crf.predict_proba, crf.predict_spans, crf.entropy
    for call in (
        *calls,
        lambda *a: crf.predict_nbest(X, 2, known),
        lambda *a: crf.sample(X, known=known),
    ):
        with pytest.raises(ValueError, match="sequence 1, token 2: no path is allowed"):
            call(X, known)
    with pytest.raises(ValueError, match="sequence 0, token 0: the model has no label 'Z'"):
        crf.predict([[[]]], [["Z"]])


def test_initial_and_pairs_with_none_fix_the_ends():
    X, y = [[["a"], ["b"]]], [["p", "q"]]
    assert CRF(initial="p").fit(X, y).predict_marginals_single([["b"]]) == [{"p": 1, "q": 0}]
    crf = CRF(constraints=[("p", "q"), ("q", "p"), ("q", None)]).fit(X, y)
    assert crf.predict([[["a"]], [[], [], []]]) == [["q"], ["q", "p", "q"]]


def test_runs_of_plain_labels_are_spans():
    X, y = [[["a"], ["a"], ["b"]]], [["up", "up", "down"]]
    crf = CRF(c2=0.1).fit(X, y)
    first, second = crf.predict_spans(X)[0]
    assert (first[:3], second[:3]) == ((0, 2, "up"), (2, 3, "down"))
    assert first.probability == pytest.approx(np.exp(crf.log_likelihood(X, y)[0]), abs=1e-5)


@pytest.mark.exhaustive
def test_spanish_entities_with_constraints_and_with_half_the_labels(data_folder):
    (X, y), (X_test, y_test) = (WORKLOADS["ner"].load(data_folder, part) for part in (True, False))
    y, random = relabel(y, "BIO"), np.random.default_rng(0)
    hidden = [[label if random.random() < 0.5 else None for label in labels] for labels in y]
    crf = CRF(**WORKLOADS["ner"].params, constraints="BIO")
    full, half = (crf.fit(X, labels).predict(X_test) for labels in (y, hidden))
    assert relabel(full, "BIO") == full and relabel(half, "BIO") == half
    assert metrics.span_f1_score(y_test, half) > metrics.span_f1_score(y_test, full) - 0.04
