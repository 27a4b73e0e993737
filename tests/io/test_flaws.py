"""A flaw refuses the file, unless `skip_bad` leaves out just its sequence."""

import csv
import json

import pytest

from fastcrf import read
from fastcrf.io.data.layout import request

CONLLU = "1\ta\t_\tO\t_\t_\t0\t_\t_\t_\n"
TOKENS, TEXT = '{"tokens": ["a"], "tags": ["O"]}\n', '{"text": "a", "label": []}\n'
# For each: what stands first, a good sequence, a bad one, and the flaw's line in that.
CASES = {
    "conll": ("", "a O\n\n", "b O\n O\nc\n\n", 2),
    "conllu": ("", CONLLU + "\n", CONLLU + "2\tb\n\n", 2),
    "crfsuite": ("", "O\tw=a\tx=1\n\n", "O\tw=b\nO\tw=b:c\n\n", 2),
    "csv": ("word,tag\n", "a,O\n\n", "b,O\nc,d,O\n\n", 2),
    "csv with a gap": ("word,tag\n", "a,O\n\n", "b,O\nc,\n\n", 2),
    "lists": ("tokens,tags\n", "['a'],['O']\n", "['a'],['O'],3\n", 1),
    "inline": ("", "a/O a/O\n", "b/O c\n", 1),
    "tokens": ("", TOKENS, '{"tokens": ["a"], "tags": []}\n', 1),
    "cut record": ("", TOKENS, '{"tokens": ["a"],\n', 1),
    "offsets": ("", TEXT, '{"text": "abc", "label": [[2, 1, "X"]]}\n', 1),
    "no text": ("", TEXT, "{}\n", 1),
    "tab": ("", "a a a\tB-X O O\n", "a b\tO\n", 1),
    "lines": ("", "a a a\nB-X O O\n", "a b\nO\n", 1),
    "pubtator": ("", "1|t|a\n1|a|a\n\n", "2|t|b\n2|a|c\n2\t0\t1\tx\tX\t-\n\n", 3),
}


@pytest.mark.parametrize("case", CASES)
def test_only_the_flawed_sequences_are_lost(case, read_files):
    head, good, bad, line = CASES[case]
    place = f"data, line {(head + good * 6).count(chr(10)) + line}: "
    content = head + (good * 6 + bad) * 2 + good
    with pytest.raises(ValueError, match=f"{place}.*--skip-bad"):
        read_files(content)
    assert read_files(head + good * 13) == read_files(content, skip_bad=True)
    assert f"skipped 2 sequences with flaws; the first is {place}" in read_files.warned


def test_the_first_record_may_be_the_flawed_one(read_files):
    assert read_files('{"text": null}\n' + TEXT, skip_bad=True) == ([["a"]], [["O"]])


def test_a_bad_row_spoils_the_sentence_of_its_id(read_files):
    content = "sentence,word,tag\n1,a,O\n2,b,c,O\n2,d,O\n3,e,O\n"
    assert read_files(content, skip_bad=True)[0] == [["a"], ["e"]]


def test_skipping_is_not_advised_where_nothing_would_be_left(read_files):
    content = '{"tokens": ["a"], "tags": []}\n' * 3
    with pytest.raises(ValueError, match=r"one per token$"):
        read_files(content)
    with pytest.raises(ValueError, match="every sequence has a flaw"):
        read_files(content, skip_bad=True)


@pytest.mark.parametrize(
    ("head", "row", "flawed", "format"),
    [
        ("", "w{} O", "w", "conll"),
        ("word,label\n", "w{},O", "w,", "csv"),
        ("", "O\tw={}", "O\tw:x", "crfsuite"),
    ],
)
def test_a_file_without_blank_lines_is_cut_at_a_flaw(read_files, head, row, flawed, format):
    text = head + "".join((flawed if n == 4 else row.format(n)) + "\n" for n in range(10))
    with pytest.raises(ValueError, match="the file is one sequence"):
        read_files(text, format=format)
    assert list(map(len, read_files(text, format=format, skip_bad=True)[0])) == [4, 5]
    assert "skipped 1 row" in read_files.warned


def test_a_long_cell_leaves_the_programs_limit_alone(read_files):
    before = csv.field_size_limit()
    X, _ = read_files(
        f'tokens,tags\n"{["abc"] * before}","{["O"] * before}"\n' + "['a'],['O']\n",
        format="csv",
        columns="tokens",
    )
    assert (len(X[0]), csv.field_size_limit()) == (before, before)


ARTICLE = "{0}|t|Anna left\n{0}|a|Yes.\n{0}\t0\t4\tAnna\tPER\n\n"


@pytest.mark.parametrize(
    "flawed", [ARTICLE.format(2).replace("\t0", "\t-1"), ARTICLE.format(2).partition("\n")[2]]
)
def test_a_flawed_article_costs_only_itself(read_files, flawed):
    assert len(read_files(ARTICLE.format(1) + flawed + ARTICLE.format(3), skip_bad=True)[0]) == 2
    assert "skipped 1 sequence" in read_files.warned


@pytest.mark.parametrize(
    ("text", "line", "labels"),
    [
        ("😀 New\nYork", "LOC 3 6;7 11\tNew York", "O B-LOC I-LOC"),
        ("New big York", "LOC 8 12;0 3\tYork New", "B-LOC O B-LOC"),
        ("New big York", "LOC 0 3;8 12\tNewYork", "B-LOC O B-LOC"),
        ("New York", "LOC 0 8\tNew York\ta remark", "B-LOC I-LOC"),
        ("New\tYork", "LOC\t0\t8\tNew\tYork", "B-LOC I-LOC"),
    ],
)
def test_all_that_brat_accepts_is_read(read_files, text, line, labels):
    assert read_files({"a.ann": f"T1\t{line}\n", "a.txt": text})[1] == [labels.split()]


def test_a_stray_character_does_not_hide_brats_format(read_files):
    with pytest.raises(ValueError, match="line 1: this is no annotation"):
        read_files({"a.ann": "\u00a0T1\tPER 0 4\tAnna\n", "a.txt": "Anna"})


def test_a_taxonomy_is_a_span_unless_it_shares_a_labelled_one(read_files):
    values = [{"start": 0, "end": 4, "labels": ["PER"]}]
    values += [{"start": a, "end": a + 4, "taxonomy": [["LOC", "city"]]} for a in (0, 5)]
    task = {
        "data": {"text": "Anna Oslo"},
        "annotations": [{"result": [{"value": v} for v in values]}],
    }
    assert read_files(json.dumps([task]))[1] == [["B-PER", "B-LOC/city"]]


def test_parquet_names_the_classes_of_spans_and_refuses_a_long_row(tmp_path, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    features = {"entities": {"feature": {"label": {"names": ["PER"]}}}}
    table = arrow.Table.from_pylist(
        [{"text": "Anna", "entities": [{"start": 0, "end": 4, "label": 0}]}]
    )
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    parquet.write_table(table.replace_schema_metadata(metadata), tmp_path / "a")
    assert read(tmp_path / "a")[1] == [["B-PER"]]
    monkeypatch.setattr(request, "MAX_SEQUENCE_TOKENS", 5)
    parquet.write_table(arrow.table({"tokens": [["a"], ["a"] * 6]}), tmp_path / "a")
    with pytest.raises(ValueError, match="line 2: the sequence that starts here is over 5"):
        read(tmp_path / "a")
