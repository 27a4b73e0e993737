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


NESTED = "The <ORG>Bank of <LOC>Oslo</LOC></ORG> is shut.\nWe saw <ORG>IBM</ORG>.\n"


@pytest.mark.parametrize("line", ["{}\n", "<s>{}</s>\n"])
def test_an_entity_with_others_inside_is_no_record(tmp_path, line):
    (tmp_path / "a").write_text("".join(map(line.format, NESTED.splitlines())) * 3)
    X, y = read(tmp_path / "a", nested=True)
    assert X[:2] == [["The", "Bank", "of", "Oslo", "is", "shut", "."], ["We", "saw", "IBM", "."]]
    assert y[0][:4] == ["O", "O|B-ORG", "O|I-ORG", "B-LOC|I-ORG"]


def test_records_of_several_names_are_read_and_other_text_is_counted(cli):
    records = f"<book>{FIELDS}</book>\n<article>{FIELDS}</article>\n" * 2
    cli("train data -m m", data=f"<all>\n{records}<note>the end</note>\n</all>\n")
    assert "4 sequences" in cli.err
    assert "line 6: text outside any <article> or <book> was left out" in cli.err
    assert json.loads(cli("eval -m m data --json"))["sequences"] == 4
    cli("train data -m m --columns book")
    assert "2 sequences" in cli.err and "line 3: text outside any <book>" in cli.err


def test_xml_is_told_from_columns_with_tags_between_them(tmp_path):
    (tmp_path / "a").write_text("<r>\n<a>\nLee, A.\n</a>\n<t>\nOn tags.\n</t>\n</r>\n" * 3)
    assert read(tmp_path / "a")[1] == [["B-a", "I-a", "B-t", "I-t"]] * 3
    (tmp_path / "a.xml").write_text("<P>Anna</P> left\n" + "No name here\nNone\n" * 9)
    assert read(tmp_path / "a.xml")[1][:2] == [["B-P", "O"], ["O"] * 3]
    with pytest.raises(ValueError, match="pass --format xml"):
        read((tmp_path / "a.xml").rename(tmp_path / "b"))
    (tmp_path / "a.xml").write_text("<doc>\n<s>\nAnna B-P\nleft O\n</s>\n</doc>\n" * 3)
    with pytest.warns(UserWarning, match="tag"):
        assert read(tmp_path / "a.xml")[1] == [["B-P", "O"]] * 3


@pytest.mark.parametrize(("split", "n_pieces"), [(None, 1), ("paragraphs", 3), ("lines", 6)])
def test_a_record_of_xml_can_be_split(tmp_path, split, n_pieces):
    (tmp_path / "a").write_text("<text>\n" + "<P>Anna</P> left \n <L>Oslo</L>\n\n" * 3 + "</text>")
    assert len(read(tmp_path / "a", split=split)[0]) == n_pieces


@pytest.mark.parametrize(
    "rows", [("B-ORG _", "I-ORG _", "I-ORG B-LOC", "O _"), ("ORG O", "ORG O", "ORG LOC", "O O")]
)
def test_each_column_of_nested_spans_has_its_own_spelling(cli, rows):
    sequence = "".join(map("{} {}\n".format, ["Bank", "of", "Oslo", "shut"], rows))
    cli("check data --nested", data=f"{sequence}\n" * 5)
    X, y = read("data", nested=True)
    assert y == [["O|B-ORG", "O|I-ORG", "B-LOC|I-ORG", "O"]] * 5
    CRF(features="text").fit(X, y).save("m")
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["accuracy"], scores["f1"]) == (1, 1)


def test_held_out_texts_are_split_as_tagging_splits_them(cli):
    data = lines({"text": "We saw New\nYork and Oslo", "label": [[7, 15, "L"], [20, 24, "L"]]}) * 9
    assert "F1 0.5000" in cli("train data -m m --split lines --cv 3 --c2 0.1", data=data)
    assert json.loads(cli("eval -m m data --json"))["f1"] == pytest.approx(0.4)
    cli("train data -m m --split lines --tune --dev data")
    assert "F1 went from 0.4000" in cli.err and "illegal" not in cli.err
    cli("encode data -o corpus --split lines")
    cli("train corpus -m m --cv 3")
    assert "its folds may score too well" in cli.err


@pytest.mark.parametrize("outside", ["O", "0", "OUT"])
def test_plain_runs_have_an_outside(cli, outside):
    data = f"Anna PER\nLee PER\nleft {outside}\nOslo LOC\n\n" * 6
    for flags in "", "--retokenise":
        cli(f"train data -m m {flags}", data=data)
        assert found(load("m"), "Anna Lee left Oslo") == [("Anna Lee", "PER"), ("Oslo", "LOC")]
        scores = json.loads(cli("eval -m m data --json"))
        assert (scores["accuracy"], scores["spans"]["micro avg"]["support"]) == (1, 12)


def test_a_chosen_tokeniser_stays(cli):
    cli("train data -m m --tokeniser 1", data="Lee, a\nLi, a\nTags. t\n\n" * 6)
    CRF(features="text").fit(*read("data", tokeniser=1)).save("n")
    for name in "mn":
        record = json.loads(cli(f"tag -m {name} text --format text --marginals", text="Lee, Li"))
        assert len(record["token_offsets"]) == 3


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("word,label,coarse\n" + "a,B-A,B-B\nb,O,O\nc,B-B,B-A\n\n" * 3, {"label_column": "coarse"}),
        ("a B-B B-A\nb O O\nc B-A B-B\n\n" * 3, {"label_column": 1, "columns": [0]}),
        (lines({"text": "a b", "label": [["X", 0, 1]]}) * 3, {"span_keys": (1, 2, 0)}),
    ],
    ids=range(3),
)
def test_a_model_remembers_which_labels_read_was_asked_for(cli, data, options):
    cli("check data --format text", data=data)
    CRF(features="text", c2=0.01).fit(*read("data", **options)).save("m")
    assert json.loads(cli("eval -m m data --json"))["f1"] == 1


def test_advice_on_span_keys_says_if_ends_are_inclusive(cli):
    data = lines({"text": "Anna left", "label": [{"first": 0, "last": 3, "kind": "P"}]})
    assert "pass --span-keys first,last,kind,inclusive" in cli("check data", fails=True, data=data)
    data = lines({"text": "Anna left", "label": [[0, 1, "P"]]})
    assert "lists none" in cli("train data -m m --span-keys tokens", fails=True, data=data)


def test_links_that_few_spans_have_are_a_leak(tmp_path):
    rows = (f"Anna _ B-P\nmet _ O\nBo _ B-P\nin _ O\nOslo Q{k} B-L\n\n" for k in range(20))
    (tmp_path / "a").write_text("".join(rows))
    with pytest.warns(UserWarning, match="column 1 holds the labels again"):
        assert read(tmp_path / "a")[0][0] == ["Anna", "met", "Bo", "in", "Oslo"]


def test_an_opening_mark_does_not_hide_that_a_file_is_one_sequence(tmp_path):
    rows = "Anna B-PER\nleft O\n" * 5
    (tmp_path / "a").write_text(f"-DOCSTART- O\n\n{rows}bad\n{rows}")
    with pytest.warns(UserWarning, match="skipped 1 row"):
        assert list(map(len, read(tmp_path / "a", skip_bad=True)[0])) == [10, 10]
