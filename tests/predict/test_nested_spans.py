"""Stacked labels, and their spans' probabilities against enumeration."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from seqeval.metrics.sequence_labeling import get_entities

from fastcrf import CRF, Model, SemiCRF, metrics, relabel
from fastcrf.core.spans import SCHEMES, labels_of, spans_in
from fastcrf.predict.predictor import weights_of
from tests.reference import Reference


def spans_by_seqeval(labels):
    layers = itertools.zip_longest(*(label.split("|") for label in labels), fillvalue="O")
    return {(a, b + 1, kind) for layer in layers for kind, a, b in get_entities(list(layer))}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": "float64"},
        {"order": 2},
        {"label_parts": "|"},
        {"edge_features": True},
        {"constraints": "BIO"},
    ],
    ids=str,
)
def test_probabilities_match_enumeration(settings):
    random = np.random.default_rng(0)
    X = [
        [dict(zip("uv", random.normal(size=2), strict=True)) for _ in range(n)]
        for n in (4, 1, 3, 3, 3, 2)
    ]
    y = [["B-A|B-A", "I-A|I-A", "O|I-A", "B-B|I-A"], ["O"], ["B-A", "I-A", "O"]]
    y += [["B-B|B-B", "B-A|I-B|B-A", "O|O|I-A"], ["B-A|B-A", "B-B|I-A", "O"], ["B-A", "B-A"]]
    weights = weights_of(CRF(c2=0.05, **settings).fit(X, y))
    model = Model(
        replace(weights, chain=weights.chain + random.normal(size=len(weights.chain)) / 4)
    )

    def is_bio(labels):
        layers = itertools.zip_longest(
            *(label.split("|") for label in ("O", *labels)), fillvalue="O"
        )
        return all(
            b[0] != "I" or a[1:] == b[1:] for layer in layers for a, b in itertools.pairwise(layer)
        )

    reference, n_nested = (
        Reference(weights_of(model), is_bio if "constraints" in settings else None),
        0,
    )
    for x, labels, found in zip(
        X[1:], model.predict(X[1:]), model.predict_spans(X[1:]), strict=True
    ):
        totals = Counter()
        for path in itertools.product(model.classes_, repeat=len(x)):
            totals.update(
                dict.fromkeys([None, *spans_by_seqeval(path)], np.exp(reference.score(x, path)))
            )
        expected = {span: totals[span] / totals[None] for span in spans_by_seqeval(labels)}
        assert {span[:3]: span.probability for span in found} == pytest.approx(expected, abs=1e-5)
        assert len(found) == len(expected)
        n_nested += any("|" in label for label in labels)
    assert n_nested


@given(
    st.sets(st.tuples(st.integers(0, 5), st.integers(1, 4), st.sampled_from("AB")), max_size=6),
    st.sampled_from(SCHEMES),
)
def test_any_spans_survive_any_scheme(drawn, scheme):
    spans = {(start, start + size, kind) for start, size, kind in drawn}
    labels = labels_of(list(spans), 9, "IOB2")
    assert spans_by_seqeval(labels) == spans
    if any(label[0] == "I" for label in labels):  # S and E alone do not show that they are letters
        assert set(spans_in(relabel([labels], scheme))[0]) == spans


def test_scores_count_every_layer():
    true, predicted = [["B-LOC|B-ORG", "O|I-ORG", "O"]], [["B-ORG", "I-ORG", "O"]]
    assert metrics.span_recall_score(true, predicted) == 0.5
    assert metrics.span_precision_score(true, predicted, scheme="BIO") == 1


def test_a_kind_with_a_bar_in_it_is_no_stack():
    assert spans_in([["B-drug|brand", "I-drug|brand", "O"]]) == [[(0, 2, "drug|brand")]]


def test_segments_cannot_nest():
    with pytest.raises(ValueError, match="cannot learn nested"):
        SemiCRF().fit([[{"a": 1}] * 2], [["B-A|B-B", "O|I-B"]])
