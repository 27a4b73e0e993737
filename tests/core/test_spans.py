import itertools

import numpy as np
import pytest
import seqeval.metrics
import seqeval.scheme
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import metrics, relabel
from fastcrf.core.spans import SCHEMES, find_spans, span_rules
from fastcrf.core.spelling import are_span_labels, odd_labels
from fastcrf.lattice.constraints import fixed_scores

BIO = ["B-X", "I-X", "I-X", "B-X", "O", "B-Y", "B-X", "I-X"]
WRITTEN = {
    "IOB1": "I-X I-X I-X B-X O I-Y I-X I-X",
    "IOE1": "I-X I-X E-X I-X O I-Y I-X I-X",
    "IOE": "I-X I-X E-X E-X O E-Y I-X E-X",
    "BMES": "B-X M-X E-X S-X O S-Y B-X E-X",
}


def respelt(labels, outside, suffixed):
    return [outside if c == "O" else f"{c[2:]}-{c[0]}" if suffixed else c for c in labels]


@pytest.mark.parametrize("scheme", WRITTEN)
@pytest.mark.parametrize("outside", ["O", "0", 0, "NIL"])
@pytest.mark.parametrize("suffixed", [False, True])
def test_every_spelling_marks_the_same_spans(scheme, outside, suffixed):
    assert relabel([BIO], scheme) == [WRITTEN[scheme].split()]
    y = [respelt(WRITTEN[scheme].split(), outside, suffixed), [outside]]
    assert relabel(y, "BIO") == [BIO, ["O"]]
    report = metrics.span_classification_report(y, y, scheme=scheme, output_dict=True)
    assert {kind: report[kind]["support"] for kind in "XY"} == {"X": 3, "Y": 1}
    classes = list(dict.fromkeys(y[0]))
    assert set(span_rules(classes)[0]) == {"X", "Y", None}
    path = [-1, *map(classes.index, y[0]), -1]
    assert fixed_scores(scheme, None, classes)[path[:-1], path[1:]].sum() == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_constraints_allow_just_what_the_scheme_writes(scheme):
    rows = itertools.product(["O", "B-X", "I-X", "B-Y", "I-Y"], repeat=3)
    written = set(map(tuple, relabel(rows, scheme)))
    classes = sorted({label for row in written for label in row})
    fixed = fixed_scores(scheme, None, classes)
    allowed = {
        tuple(classes[j] for j in path)
        for path in itertools.product(range(len(classes)), repeat=3)
        if np.isfinite(fixed[[-1, *path], [*path, -1]].sum())
    }
    assert allowed == written


@given(st.lists(st.sampled_from(["O", "I-X", "E-X", "I-Y", "E-Y"]), min_size=1, max_size=8))
def test_ioe_agrees_with_seqeval(labels):
    strict = seqeval.scheme.Tokens(labels, seqeval.scheme.IOE2).entities
    assert find_spans(labels, "IOE2") == [(e.start, e.end, e.tag) for e in strict]
    lenient = seqeval.metrics.sequence_labeling.get_entities(labels)
    assert find_spans(labels) == [(start, last + 1, kind) for kind, start, last in lenient]


@pytest.mark.parametrize("labels", ["A B", "S M L", "NN VB", "size-S size-L", "B-X I-X BX"])
def test_labels_that_only_resemble_spans(labels):
    assert not are_span_labels(labels.split())


def test_an_odd_label_leaves_the_other_spans_alone():
    classes = ["B-PER", "I-PER", "O", "BLOC"]
    assert odd_labels(classes) == ["BLOC"] and odd_labels(["NN", "VB", "B-X"]) == []
    kinds, continues = span_rules(classes)
    assert kinds == ["PER", "PER", None, "BLOC"]
    assert np.argwhere(continues).tolist() == [[0, 1], [1, 1], [3, 3]]
