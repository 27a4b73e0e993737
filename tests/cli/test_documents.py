"""Whole documents: nested spans, splitting, and fields."""

import json
import pickle
import warnings

import pytest

from fastcrf import CRF, CRFCV, load, read
from fastcrf.io.data import labels
from fastcrf.train.search import search

BANK = {
    "text": "at the Bank of Oslo today",
    "label": [[7, 19, "ORG"], [15, 19, "LOC"], [15, 19, "CITY"]],
}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def found(model, text, **options):
    return [(text[s.start : s.end], s.label) for s in model.extract([text], **options)[0]]


def test_nested_spans_are_kept_only_when_asked_for(cli):
    scores = cli("train data -m m --cv 3", data=lines(BANK) * 9)
    assert "--nested keeps it" in cli.err and "F1 0.5000" in scores
    assert json.loads(cli("eval -m m data --json"))["f1"] == 0.5
    assert "F1 1.0000" in cli("train data -m m --nested --constraints BIO --cv 3")
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["f1"], scores["accuracy"], scores["record_accuracy"], cli.err) == (1, 1, 1, "")
    expected = [("Bank of Oslo", "ORG"), ("Oslo", "CITY"), ("Oslo", "LOC")]
    assert sorted(found(load("m"), BANK["text"])) == expected
    CRF(features="text").fit(*read("data", nested=True)).save("m")
    assert (json.loads(cli("eval -m m data --json"))["f1"], cli.err) == (1, "")


def test_several_label_columns_are_layers(cli):
    data = "Bank B-ORG O\nof I-ORG O\nOslo I-ORG B-LOC\nshut O O\n\n" * 9
    assert "--nested learns them all" in cli("train data -m m", fails=True, data=data)
    assert read("data", nested=True)[1][0] == ["O|B-ORG", "O|I-ORG", "B-LOC|I-ORG", "O"]
    cli("train data -m m --nested")
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["accuracy"], scores["spans"]["micro avg"]["support"]) == (1, 18)


def test_crossing_spans_take_a_free_layer_or_are_reported(cli, monkeypatch):
    spans = [[2 * k, 2 * k + 9, "X"] for k in range(5)]
    cli("train data -m m --nested", data=lines({"text": "a b c d e f g h i", "label": spans}))
    assert "crosses where 4 others do already, and was left out (1 in all)" in cli.err
    monkeypatch.setattr(labels, "_MOST_STACKS", 3)
    cli("train data -m m --nested")
    assert "2 of 4 spans lie around 2 layers" in cli.err
    assert max(label.count("|") for label in load("m").classes_) == 1
    cli("train data -m m --nested --all-layers")
    assert max(label.count("|") for label in load("m").classes_) == 3


TEXT = "We met Dr. Anna\nLee today. “Omar left.” He ran.\r\n\r\nOslo is far"


@pytest.mark.parametrize(
    ("split", "firsts"),
    [
        ("lines", ["We", "Lee", "Oslo"]),
        ("paragraphs", ["We", "Oslo"]),
        ("sentences", ["We", "“", "He", "Oslo"]),
        ("none", ["We"]),
        (lambda text: text.split("today"), ["We", "."]),
    ],
)
def test_where_texts_are_split(tmp_path, split, firsts):
    (tmp_path / "a").write_text(lines({"text": TEXT, "label": []}))
    X, y = read(tmp_path / "a", split=split)
    assert [x[0] for x in X] == firsts and list(map(len, X)) == list(map(len, y))
    assert [token for x in X for token in x] == read(tmp_path / "a")[0][0]


DOCUMENT = {
    "text": "We met Anna\nLee there\nOmar left\n\nOmar ran",
    "label": [[7, 15, "PER"], [22, 26, "PER"], [33, 37, "PER"]],
}


def test_a_model_splits_as_in_training_and_keeps_the_offsets(cli):
    cli("train data -m m --split lines --c2 0.01", data=lines(DOCUMENT) * 5)
    assert "15 sequences" in cli.err  # never inside Anna Lee
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["sequences"], scores["recall"]) == (20, pytest.approx(2 / 3))  # no peeking
    assert json.loads(cli("eval -m m data --json --split paragraphs"))["record_accuracy"] == 1
    text = "Omar left\n" * 3
    (record,) = map(
        json.loads,
        cli(
            "tag -m m doc --whole-files --nbest 4 --marginals --least-sure 1", doc=text
        ).splitlines(),
    )
    assert [(s["start"], s["line"]) for s in record["spans"]] == [(0, 1), (10, 2), (20, 3)]
    assert len(record["marginals"]) == len(record["token_offsets"]) == 6
    (best, second), *_ = load("m").predict_nbest([["Omar", "left"]], 2)
    expected = [best[1] ** 3, *[best[1] ** 2 * second[1]] * 3]
    assert [each["probability"] for each in record["nbest"]] == pytest.approx(expected)
    assert record["nbest"][0]["labels"] == best[0] * 3
    assert [s.start for s in load("m").extract(["", text])[1]] == [0, 10, 20]


def test_lists_from_read_tell_the_model_and_the_folds(tmp_path, monkeypatch):
    (tmp_path / "a").write_text(lines(DOCUMENT) * 3)
    X, y = pickle.loads(pickle.dumps(read(tmp_path / "a", split="lines")))
    folds, original = [], search.cross_validation_folds
    monkeypatch.setattr(
        search, "cross_validation_folds", lambda *a: folds.extend(original(*a)) or folds
    )
    crf = CRFCV(features="text", cv=2, c1=0, c2=[0.01]).fit(X, y)
    assert sorted(len(fold.held_out) for fold in folds) == [3, 6]
    assert found(crf, "We met Anna\nLee there")[0] == ("Anna", "PER")
    crf = CRF(features="text").fit(*read(tmp_path / "a", split=str.splitlines))
    with pytest.raises(ValueError, match="split by a function"):
        crf.extract(["Omar left"])
    assert found(crf, "Omar left\nOmar ran", split=str.splitlines) == [("Omar", "PER")] * 2


def test_a_text_far_longer_than_those_in_training_is_warned_of(cli):
    cli("train train.txt -m m --columns 0")
    cli("tag -m m doc --whole-files", doc="Omar talked\n" * 40)
    assert "a text has 80 tokens, and the longest in training had 3" in cli.err
    with pytest.warns(UserWarning, match='split="sentences"'):
        load("m").extract(["Omar talked " * 40])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        load("m").extract(["Omar talked " * 40], split="none")
    with pytest.raises(ValueError, match="split must be one of"):
        load("m").extract(["Omar"], split="words")


FIELDS = (
    "<author>Lee, A. &amp; Li, B.</author>"
    "<title>Tags &x; <![CDATA[<b>]]>.</title> <date>(1999).</date>"
)
TOKENS = ["Lee,", "A.", "&", "Li,", "B.", "Tags", "&x;", "<b>.", "(1999)."]
LABELS = ["B-author", *["I-author"] * 4, "B-title", "I-title", "I-title", "B-date"]


@pytest.mark.parametrize(
    "text",
    [
        f"{FIELDS}\n" * 3,
        f"<NEWREFERENCE>\n{FIELDS.replace('&amp;', '&')}\n" * 3,
        f"<bibl>{FIELDS}</bibl>\n" * 3,
        '<?xml version="1.0"?>\n<!-- a\n<b>c</b> -->\n<all><teiHeader><a>b</a></teiHeader>\n'
        + f"  <ref n='1'>\n    {FIELDS.replace('><t', '>' + chr(10) + '    <t')}\n  </ref>\n" * 3
        + "</all>",
    ],
    ids=["lines", "markers", "no root", "whole"],
)
def test_fields_in_xml(cli, text):
    cli("train data -m m --c2 0.01", data=text)
    assert read("data") == ([TOKENS] * 3, [LABELS] * 3)
    assert json.loads(cli("eval -m m data --json"))["record_accuracy"] == 1
    assert found(load("m"), " ".join(TOKENS))[2] == ("(1999).", "date")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f'<!DOCTYPE a [\n<!ENTITY x SYSTEM "data">]>\n<a><r>{FIELDS}</r></a>',
            "line 2: entities are not expanded",
        ),
        (
            f"{FIELDS}\n<!-- a\n{FIELDS}\n",
            "line 2: the comment or CDATA that starts here never ends",
        ),
        (f"{FIELDS}\n{FIELDS}\n<author>Lee\n", "line 3: <author> is not closed"),
        (f"<a>\n<r>{FIELDS}</r>\n<r>{FIELDS}</r>\n<r>{FIELDS}", "line 4: <r> is never closed"),
    ],
    ids=range(4),
)
def test_faults_in_xml_name_their_line(cli, text, message):
    assert message in cli("train data -m m", fails=True, data=text)


@pytest.mark.parametrize("frame", ["{}", "<doc>\n{}</doc>"])
def test_a_record_may_have_text_between_its_fields_or_no_field(tmp_path, frame):
    (tmp_path / "a").write_text(
        frame.format("<s>We met <PER>Anna</PER> .</s>\n" + "<s>Yes .</s>\n" * 3)
    )
    assert read(tmp_path / "a")[1] == [["O", "O", "B-PER", "O"], *[["O", "O"]] * 3]


def test_tokens_that_keep_their_punctuation_choose_the_tokeniser(tmp_path):
    crf = CRF(features="text", c2=0.01).fit([TOKENS] * 3, [LABELS] * 3)
    crf.save(tmp_path / "m")
    text = "\u00a0 ".join(TOKENS)
    assert load(tmp_path / "m").extract([text]) == crf.extract([text], tokeniser=str.split)
    crf = CRF(features="text").fit(
        [["Mr.", "Lee", ",", "Oslo", "."]], [["O", "B-X", "O", "B-Y", "O"]]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert ("Oslo", "Y") in found(crf, "Mr. Lee, Oslo.")
