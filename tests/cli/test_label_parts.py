"""Labels that are several columns joined, and whose parts share weights."""

import json

import pytest
from sklearn.metrics import precision_recall_fscore_support
from sklearn.preprocessing import MultiLabelBinarizer

from fastcrf import load, read

ROWS = [
    [("cats", "NOUN", "Case=Nom|Number=Plur"), ("run", "VERB", "Number=Plur"), (".", "PUNCT", "_")],
    [("cat", "NOUN", "Case=Nom|Number=Sing"), ("runs", "VERB", "Number=Sing"), ("!", "PUNCT", "_")],
] * 3
WORDS = [[word for word, *_ in rows] for rows in ROWS]
JOINED = [[f"{pos}|{feats}" for _, pos, feats in rows] for rows in ROWS]


def written(row, head="", sequences=ROWS):
    return head + "".join(
        "".join(row.format(t, *cells) + "\n" for t, cells in enumerate(rows, 1)) + "\n"
        for rows in sequences
    )


CONLLU = "{0}\t{1}\t_\t{2}\t_\t{3}\t0\troot\t_\t_"
FILES = {
    "conllu": (written(CONLLU), "UPOS,FEATS"),
    "conllu by number": (written(CONLLU), "3,5"),
    "columns": (written("{1} {2} {3}"), "1,2"),
    "columns from the end": (written("{1}\t{3}\t{2}"), "-1,-2"),
    "titled columns": (written("{1}\t{2}\t{3}", "word\tpos\tmorph\n"), "pos,morph"),
    "csv": (written("{1},{2},{3}", "word,pos,morph\n"), "pos,morph"),
}


@pytest.mark.parametrize("name", FILES)
def test_columns_are_joined_and_the_model_remembers_which(name, cli):
    content, columns = FILES[name]
    cli(f"train data -m model --label-column={columns} --label-parts | --c2 0.01", data=content)
    assert read("data", label_column=columns) == (WORDS, JOINED)
    assert load("model").predict(WORDS) == JOINED
    scores = json.loads(cli("eval -m model data --json"))
    assert scores["accuracy"] == 1 and scores["parts"]["Number=Plur"]["support"] == 6
    tagged = cli("tag -m model words", words="cats\nrun\n.\n")
    assert [line.split("\t")[1] for line in tagged.strip().split("\n")] == JOINED[0]


def test_tag_fills_in_both_fields(cli):
    cli("train data -m model --label-column UPOS,FEATS --c2 0.01", data=written(CONLLU))
    blank = written(CONLLU, sequences=[[(word, "_", "_") for word in row] for row in WORDS])
    assert cli("tag -m model blank", blank=blank) == written(CONLLU)
    assert "no labels" in cli("eval -m model blank", fails=True)
    given = blank.replace("cats\t_\t_\t_\t_", "cats\t_\tVERB\t_\tNumber=Sing")
    tagged = cli("tag -m model given --known", given=given)
    assert tagged.count("cats\t_\tVERB\t_\tNumber=Sing") == 3 and "\t_\t_\t_\t_\t0" not in tagged


def test_each_part_is_scored_as_scikit_learn_does(cli):
    cli("train data -m model --label-column UPOS,FEATS --c2 0.01", data=written(CONLLU))
    gold = [[("cats", "NOUN", "Case=Gen|Number=Plur"), ("run", "NOUN", "Number=Sing"), ROWS[0][2]]]
    scores = json.loads(cli("eval -m model test --json", test=written(CONLLU, sequences=gold)))
    accuracies = [scores[f"{what}accuracy"] for what in ("", "UPOS_", "FEATS_")]
    assert accuracies == pytest.approx([1 / 3, 2 / 3, 1 / 3])
    true = [[pos, *feats.split("|")] for _, pos, feats in gold[0]]
    found = [label.split("|") for label in JOINED[0]]
    parts = MultiLabelBinarizer().fit(true + found)
    matrices = map(parts.transform, (true, found))
    expected = zip(*precision_recall_fscore_support(*matrices, zero_division=0), strict=True)
    for part, figures in zip(parts.classes_, expected, strict=True):
        assert list(scores["parts"][part].values()) == pytest.approx(figures), part


@pytest.mark.parametrize("flags", ["--label-column 1,2", "--label-parts |"])
def test_with_partial_the_sign_joins_parts_and_offers_no_choice(flags, cli):
    rows = [*ROWS, [("dogs", "?", "?"), ROWS[0][1]]]
    content = written("{1} {2} {3}" if "," in flags else "{1} {2}|{3}", sequences=rows)
    cli(f"train data -m model --partial {flags}", data=content.replace("?|?", "?"))
    assert set(load("model").classes_) == {label for row in JOINED for label in row}


def test_with_another_sign_between_the_parts_the_bar_still_offers_a_choice(cli):
    cli("train data -m model --partial --label-parts +", data="a N+1\nb V+1|V+2\n\nb V+2\nc V+1\n")
    assert sorted(load("model").classes_) == ["N+1", "V+1", "V+2"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--label-column FEATS,UPOS", "data, line 1: 'FEATS' (column 5) has a |"),
        ("--label-column UPOS,UPOS", "names a column twice"),
        ("--label-column UPOS,FORM", "one that is an input"),
        ("--label-column UPOS,FEATS --columns FORM,FEATS", "one that is an input"),
        ("--label-column UPOS,MORPH", "'MORPH'"),
        ("--label-parts |", "no label has that sign: one is 'NOUN'"),
        ("--label-column UPOS,FEATS --label-parts | --edge-features", "edge features"),
        ("--label-column UPOS,FEATS --label-parts | --algorithm ap", "label parts need"),
    ],
)
def test_what_cannot_work_is_refused(flags, message, cli):
    assert message in cli(f"train data -m model {flags}", fails=True, data=written(CONLLU))


def test_a_title_with_a_comma_is_still_one_column(tmp_path):
    (tmp_path / "data.csv").write_text(written("{1},{2}", 'word,"pos, coarse"\n'))
    X, y = read(tmp_path / "data.csv", label_column="pos, coarse")
    assert (X, y[0]) == (WORDS, ["NOUN", "VERB", "PUNCT"])
