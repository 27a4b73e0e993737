import json
import warnings

import pytest

from fastcrf import read
from fastcrf.core.spans import find_spans

TEXT = "Zoe\u0308 🙂🙂\r\nleft New York-based Acme."
SPANS = [(0, 4, "PER"), (14, 22, "LOC"), (29, 33, "ORG")]
FOUND = [("Zoe\u0308", "PER"), ("New York", "LOC"), ("Acme", "ORG")]


@pytest.fixture
def spans_of(tmp_path):
    """Return the words and kind of each span that is read, and the warnings."""

    def write_and_read(*records):
        (tmp_path / "data").write_text("\n".join(map(json.dumps, records)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            X, y = read(tmp_path / "data")
        pairs = zip(X, map(find_spans, y), strict=True)
        found = [(" ".join(x[a:b]), kind) for x, spans in pairs for a, b, kind in spans]
        return found, "\n".join(str(warning.message) for warning in caught)

    return write_and_read


def objects(*keys):
    return [dict(zip(keys, span, strict=True)) for span in SPANS]


VALUES = [{"start": a, "end": b, "text": TEXT[a:b], "labels": [kind]} for a, b, kind in SPANS]
RESULT = [{"value": {"choices": ["news"]}}, *({"value": value} for value in VALUES)]
EXPORTS = {
    "doccano": {"text": TEXT, "label": SPANS},
    "doccano, with data": {"data": TEXT, "label": SPANS},
    "doccano, with relations": {
        "text": TEXT,
        "entities": objects("start_offset", "end_offset", "label"),
    },
    "prodigy": {"text": TEXT, "spans": objects("start", "end", "label"), "answer": "accept"},
    "label studio": [
        {
            "data": {"body": TEXT},
            "annotations": [{"result": [], "was_cancelled": True}, {"result": RESULT}],
        }
    ],
    "label studio, minimal": [{"text": TEXT, "label": VALUES}],
    "spacy": {"text": TEXT, "ents": objects("start", "end", "label"), "spans": {}},
    "ner annotator": {"classes": ["PER"], "annotations": [[TEXT, {"entities": SPANS}], None]},
    "dataturks": {
        "content": TEXT,
        "annotation": [
            {"label": [kind], "points": [{"start": a, "end": b - 1, "text": TEXT[a:b]}]}
            for a, b, kind in SPANS
        ],
    },
    "by kind and name": {
        "text": TEXT,
        "label": {k: {TEXT[a:b]: [[a, b - 1]]} for a, b, k in SPANS},
    },
    "by kind": {"text": TEXT, "label": {kind: [[a, b]] for a, b, kind in SPANS}},
    "pairs": {"text": TEXT, "entities": [{"span": [a, b], "type": kind} for a, b, kind in SPANS]},
    "inclusive, with names": {
        "text": TEXT,
        "entities": [
            {"start_idx": a, "end_idx": b - 1, "type": k, "entity": TEXT[a:b]} for a, b, k in SPANS
        ],
    },
    "rasa": {
        "rasa_nlu_data": {
            "common_examples": [{"text": TEXT, "entities": objects("start", "end", "entity")}]
        }
    },
    "pandas": {"text": {"0": TEXT}, "label": {"0": SPANS}},
    "spacy's pairs": [[TEXT, {"entities": SPANS}]],
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_each_tools_export(tool, spans_of):
    assert spans_of(EXPORTS[tool]) == (FOUND, "")


@pytest.mark.parametrize(
    ("count", "said"),
    [
        (lambda text: len(text.encode("utf-16-le")) // 2, "count UTF-16 units, and were converted"),
        (lambda text: len(text.replace("\r\n", "\n")), "count characters, with CRLF as one"),
    ],
)
def test_offsets_as_a_browser_counts_them(count, said, spans_of):
    spans = [(count(TEXT[:start]), count(TEXT[:end]), kind) for start, end, kind in SPANS]
    found, warned = spans_of({"text": TEXT, "label": spans})
    assert found == FOUND and said in warned


def test_one_record_settles_the_counting_of_the_next(spans_of):
    unclear = {"text": "🙂東京大学", "label": [[2, 4, "LOC"]]}
    found, warned = spans_of(unclear)
    assert found == [("京 大", "LOC")] and "may count UTF-16 units" in warned
    found, _ = spans_of({"text": "🙂 Mira sings", "label": [[3, 7, "PER"]]}, unclear)
    assert found == [("Mira", "PER"), ("東 京", "LOC")]


def test_own_tokens_are_used_and_rejected_records_skipped(spans_of):
    tokens = [{"text": "a-b", "start": 0, "end": 3}, {"start": 3, "end": 4}, {"start": 4, "end": 5}]
    record = {"text": "a-b\nc", "tokens": tokens, "spans": [{"start": 0, "end": 5, "label": "X"}]}
    found, warned = spans_of(*(record | {"answer": a} for a in ("accept", "reject", "ignore")))
    assert found == [("a-b c", "X")]
    assert "line 2: a record that is rejected, ignored or not annotated was skipped (2 in" in warned


def test_spans_that_labels_cannot_hold_are_counted(spans_of):
    spans = [[0, 3, "A"], [0, 8, "B"], [4, 8, "C"], [9, 12, "D"], [15, 20, "E"]]
    found, warned = spans_of({"text": "New York bakery sold bread", "label": spans})
    assert found == [("New York", "B"), ("bakery", "D"), ("sold", "E")]
    assert "--nested keeps it (2 in all)" in warned and "widened to them (1 in all)" in warned


def test_spans_that_count_tokens_are_refused(spans_of):
    with pytest.raises(ValueError, match="seem to count tokens"):
        spans_of(
            {"text": "Anna left Oslo", "tokens": ["Anna", "left", "Oslo"], "ents": [[2, 3, "X"]]}
        )


def test_two_spans_in_one_word_are_not_said_to_overlap(spans_of):
    found, warned = spans_of({"text": "NewYork", "label": [[0, 3, "A"], [3, 7, "B"]]})
    assert found == [("NewYork", "B")] and "same token" in warned and "overlap" not in warned


def test_spans_under_another_key_are_found_or_refused(spans_of):
    for others in ({}, {"label": []}, {"label": "news"}):
        found, warned = spans_of({"text": TEXT, "mine": SPANS, "box": [1, 2]} | others)
        assert found == FOUND and "under 'mine' were taken" in warned
    with pytest.raises(ValueError, match="under 'a' or 'b'; choose one with --label-column"):
        spans_of({"text": TEXT, "a": SPANS, "b": SPANS})
    for spans in ({"mine": [{"from": 0, "to": 4, "what": "PER"}]}, {"label": {"PER": "Zoe"}}):
        with pytest.raises(ValueError, match=r"line 1: .* is not a span"):
            spans_of({"text": TEXT} | spans)


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ([[0, 9, "X"]], "from 0 to 9 does not fit"),
        ([{"start": 0, "end": 2, "text": "ab", "labels": ["X"]}], "which is 'a ', not 'ab'"),
        (["positive"], "is not a span"),
    ],
)
def test_wrong_spans_are_refused(label, message, spans_of):
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        spans_of({"text": "a", "label": []}, {"text": "a b", "label": label})
