"""brat, PubTator, parallel lines and files, Parquet, and the files that are only recognised."""

import json
import sys

import pytest

X = [["Mira", "left", "New", "York"], ["we", "met", "Zoë"]]
Y = [["B-PER", "O", "B-LOC", "I-LOC"], ["O", "O", "B-PER"]]
WORDS, TAGS = ([" ".join(row) for row in rows] for rows in (X, Y))


@pytest.mark.parametrize("pattern", ["{}\t{}\n", "7\t{}\t{}\tgo\n", "{}\n{}\n", "{}\r\n{}\r\n\r\n"])
def test_words_and_labels_in_parallel_lines(read_files, pattern):
    assert read_files("".join(map(pattern.format, WORDS, TAGS))) == (X, Y)


@pytest.mark.parametrize("names", [("seq.in", "seq.out"), ("text_dev.txt", "labels_dev.txt")])
@pytest.mark.parametrize("joints", [(" ", "\n"), ("\n", "\n\n")], ids=["lines", "columns"])
def test_words_and_labels_in_parallel_files(read_files, names, joints):
    contents = (joints[1].join(map(joints[0].join, rows)) for rows in (X, Y))
    files = dict(zip(names, contents, strict=True))
    assert read_files(files) == read_files(files, names[1]) == (X, Y)


def test_parallel_data_that_falls_out_of_step_is_refused(read_files):
    with pytest.raises(ValueError, match=r"a.in, line 2: a.out has ended"):
        read_files({"a.in": "\n".join(WORDS), "a.out": TAGS[0]}, skip_bad=True)
    with pytest.raises(ValueError, match=r"a.in, line 1: there are 4 words and 3 labels"):
        read_files({"a.in": WORDS[0], "a.out": TAGS[1]})
    words, tags = (rows * 200 for rows in (WORDS, TAGS))
    files = {"a.in": "\n".join(words[:-1]), "a.out": "\n".join(tags[:20] + tags[21:])}
    with pytest.raises(ValueError, match=r"a.in, line 21: .*out of step"):
        read_files(files, skip_bad=True)
    with pytest.raises(ValueError, match=r"a.in, line 2: .*out of step"):
        read_files({"a.in": "a\nb\n\nc\n\nd", "a.out": "O\n\nO\nO\n\nB-X"}, skip_bad=True)
    lines = [WORDS[0], TAGS[0], WORDS[1], TAGS[1]] * 200
    del lines[601]
    with pytest.raises(ValueError, match=r"line 601: .*a line that is missing"):
        read_files("\n".join(lines), skip_bad=True)


@pytest.mark.parametrize(
    "files",
    [
        {"a.in": "a O\nb B-X\n", "a.out": "a O\nb O\n"},
        {"source.txt": "O a\nB-X b\n", "target.txt": "O c\nB-X d\n"},
        {"text.txt": "a\nb\n", "labels.txt": "O\nB-X\nI-X\n"},
        {"in.txt": "a\nb\n", "out.txt": "O a\nB-X b\n"},
    ],
)
def test_a_neighbour_is_not_taken_for_a_files_labels(read_files, files):
    assert read_files(files)[0] == [["a", "b"]]


def test_words_with_blanks_beside_their_lemmas_are_columns(read_files):
    content = "Hà Nội\thà nội\tB-LOC\nđẹp\tđẹp\tO\n"
    assert read_files(content)[1] == [["B-LOC", "O"]]


def test_sentences_and_their_labels_under_titles_or_keys(read_files):
    rows = "".join(map("{}\t{}\n".format, WORDS, TAGS))
    assert read_files("text\tlabels\n" + rows) == (X, Y)
    assert read_files("said\tslots\n" + rows, columns="said", label_column="slots") == (X, Y)
    lists = "".join(f'1,{words},"{y}"\n' for words, y in zip(WORDS, Y, strict=True))
    assert read_files("Sentence #,Sentence,Tag\n" + lists) == (X, Y)
    records = [{"text": words, "labels": y} for words, y in zip(WORDS, Y, strict=True)]
    assert read_files(json.dumps(records)) == (X, Y)
    read_files(rows.replace(" ", "\x02"))
    assert "seems to be several labels" in read_files.warned


BRAT = {
    "docs/a.ann": "T1\tPER 0 4\tMira\nR1\tFrom Arg1:T1 Arg2:T2\nT2\tLOC 10 13;15 19\tNew York\n"
    "#1\tAnnotatorNotes T1\tsure\n",
    "docs/a.txt": "Mira left New\r\nYork\r\n",
    "docs/b.ann": "T1\tPER 8 11\tZoë\r\n",
    "docs/b.txt": "\ufeffwe met Zoë",
    "docs/annotation.conf": "[entities]\nPER\n",
}


def test_brat_by_either_file_or_by_its_folder(read_files):
    assert read_files(BRAT) == read_files(BRAT, "docs/a.txt") == (X[:1], Y[:1])
    assert read_files(BRAT, "docs") == (X, Y) and not read_files.warned
    assert read_files(BRAT | {"docs/b.ann": "T1\tPER 7 10\tZoë"}, "docs") == (X, Y)
    assert read_files(BRAT | {"docs/b.ann": ""}, "docs")[1][1] == ["O"] * 3


def test_a_brat_span_with_gaps(read_files):
    files = {"a.ann": "T1\tX 0 4;14 18\tMira York\n", "a.txt": WORDS[0]}
    assert read_files(files)[1] == [["B-X", "O", "O", "B-X"]] and "gaps" in read_files.warned


@pytest.mark.parametrize("row", ["T2\tPER 1 5\tMira", "T2 PER 0 4 Mira"])
def test_a_flaw_in_brat_names_its_line(read_files, row):
    files = BRAT | {"docs/a.ann": f"T1\tPER 0 4\tMira\n{row}\n"}
    with pytest.raises(ValueError, match=r"a.ann, line 2: "):
        read_files(files)
    assert read_files(files, "docs", skip_bad=True) == (X[1:], Y[1:])
    with pytest.raises(ValueError, match=r"c.txt, which is missing"):
        read_files({"c.ann": ""})


def test_pubtator(read_files):
    content = (
        "7|t|Mira left\n7|a|New York\n7\t0\t4\tMira\tPER\t-\n7\t10\t18\tNew York\tLOC\n"
        "7\tCID\tD01\tD02\n\n8|t|we met Zoë\n8|a|\n8\t7\t10\tZoë\tPER\tD1|D2\ta|b\n"
    )
    assert read_files(content) == (X, Y) and not read_files.warned


NAMES = ["O", "B-PER", "B-LOC", "I-LOC"]


def test_parquet_with_hugging_faces_label_names(read_files):
    arrow, parquet = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
    numbers = [list(map(NAMES.index, row)) for row in Y]
    table = arrow.table({"id": [1, 2, 3], "tokens": [*X, ["a"]], "ner_tags": [*numbers, [-100]]})
    parquet.write_table(table[:2], "plain")
    assert read_files({}, "plain") == (X, numbers)
    labels = {"feature": {"names": NAMES, "_type": "ClassLabel"}, "_type": "Sequence"}
    metadata = {"huggingface": json.dumps({"info": {"features": {"ner_tags": labels}}})}
    parquet.write_table(table.replace_schema_metadata(metadata), "named")
    assert read_files({}, "named", skip_bad=True) == (X, Y) and "line 3" in read_files.warned
    spans = [[{"start": 7, "end": 10, "label": "PER"}]]
    parquet.write_table(arrow.table({"text": WORDS[1:], "spans": spans}), "texts")
    assert read_files({}, "texts") == (X[1:], Y[1:])
    with pytest.raises(ValueError, match="data cannot be read as Parquet"):
        read_files(b"PAR1\x15\0\0\0")


def test_parquet_without_pyarrow(read_files, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read_files(b"PAR1\x15\0\0\0")


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("nlu:\n- intent: go\n  examples: |\n    - to [Oslo](city) by train\n", "Rasa's"),
        ('<?xml version="1.0"?>\n<doc>\n<s>Mira left us today</s>\n<PER start="0"/></doc>', "XML"),
        ("<START:per> Mira <END> left\nwe met at noon today\nshe sings\n", "OpenNLP's"),
        ("(S (NP (NNP Mira))\n  (VP (VBZ sings) (RB here)))\n(S (UH Hi))\n", "bracketed trees"),
        ("他 唱歌\n我们 今天 去 学校\n天气 很 好\n", "plain or segmented text"),
    ],
)
def test_other_files_are_named_without_a_useless_flag(read_files, content, kind):
    with pytest.raises(ValueError, match=f"data seems to be {kind}") as caught:
        read_files(content)
    assert "--" not in str(caught.value)
