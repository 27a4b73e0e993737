import itertools

import numpy as np
import pytest
import seqeval.metrics
import seqeval.scheme
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import CRF, SemiCRF, metrics, relabel
from fastcrf.core.spans import SCHEMES, SpanRules, find_spans, spans_in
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
    assert set(SpanRules(classes).names) == {"X", "Y"}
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
    rules = SpanRules(classes)
    assert (rules.names, rules.kinds.ravel().tolist()) == (["PER", "BLOC"], [0, 0, -1, 1])
    assert np.argwhere(rules.continues).tolist() == [[0, 1], [1, 1], [3, 3]]


OTHER_STYLES = {
    "runs": "PER PER O LOC PER",
    "bare": "B_PER I O B_LOC B_PER",
    "suffixed and bare": "PER-B I O LOC-B PER-B",
    "minus": "B\u2212PER I\u2212PER O B\u2212LOC B\u2212PER",
    "grobid": "I-<PER> <PER> I-<other> I-<LOC> I-<PER>",
    "grobid's runs": "<PER> <PER> <other> <LOC> <PER>",
}


@pytest.mark.parametrize("style", OTHER_STYLES)
def test_scores_relabel_and_extract_read_other_styles_alike(style):
    y, words = [OTHER_STYLES[style].split()], list("12345")
    person, place = ("<PER>", "<LOC>") if "grobid" in style else ("PER", "LOC")
    spans = [(0, 2, person), (3, 4, place), (4, 5, person)]
    assert find_spans(relabel(y, "BIO")[0]) == spans
    shorter = [[y[0][0], y[0][2], *y[0][2:]]]
    assert metrics.span_f1_score(y, shorter) == pytest.approx(2 / 3)

    crf = CRF(features="text", c2=0.05).fit([words], y)
    (found,) = crf.extract([" ".join(words)])
    assert [(s.start // 2, (s.end + 1) // 2, s.label) for s in found] == spans
    (ranked,) = crf.predict_nbest([words], 5**5)
    every = spans_in([labels for labels, _ in ranked])
    for span, bounds in zip(found, spans, strict=True):
        total = sum(p for (_, p), own in zip(ranked, every, strict=True) if bounds in own)
        assert span.probability == pytest.approx(total, abs=1e-5)


def test_fields_are_spans_and_numbers_are_not():
    assert relabel([["author", "author", "title"]], "BIO") == [["B-author", "I-author", "B-title"]]
    for labels in ([0, 1, 2], ["0", "1", "2"], ["NOUN", "NOUN", "."]):
        with pytest.raises(ValueError, match="is not a label of a span scheme"):
            relabel([labels * 2 + ["VERB"]], "BIO")


def test_segments_refuse_a_bare_i():
    with pytest.raises(ValueError, match=r"token 1: .* not 'I'; fastcrf.relabel"):
        SemiCRF(features="text").fit([["a", "b", "c"]], [["B-X", "I", "O"]])
