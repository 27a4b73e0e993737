import json
from dataclasses import replace

import pytest

from fastcrf import CRF, Model, load, read
from fastcrf.core.spans import find_spans
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.text import TextExtractor
from fastcrf.predict.predictor import weights_of
from tests.support import GOLDEN

WORDS = (
    "Zoe\u0308 B-PER\nleft O\nNew B-LOC\nYork I-LOC\n. O\n\n🙂 O\nsaw O\nZoe\u0308 B-PER\n\n" * 3
)
NUMBERED = "# id = 1\n1\tAnna\tB-PER\t-\tann\n2\twalked\tO\t-\t-\n\n1\tthen\tO\t-\t-\n\n# the end\n"


def test_check_and_train_show_what_they_understood(cli):
    shown = cli("check data", data=NUMBERED)
    for part in ("tabs, comments", "words    column 1", "Anna/B-PER walked/O", "2 sequences, 3"):
        assert part in shown
    assert "2  O\n" in shown and "warning" not in shown
    cli("train data -m m")
    assert cli.err.startswith(shown.split("\n\n")[0])
    assert "\r" not in cli.err and cli.err.count("iteration ") == 2
    cli("train data -m m -q", data="a X\nb X\nc X\n")
    assert cli.err == "fastcrf: warning: data: there is only one label, 'X'; see --label-column\n"
    assert "\x1b" not in cli("check data", data="\x1b[2J X\n")


@pytest.mark.parametrize("flags", ["", "--template t", "--columns 1 --label-column 2"])
def test_a_model_finds_its_columns_with_or_without_the_others(cli, flags):
    cli(f"train data -m m --c2 0.01 {flags}", data=NUMBERED, t="U:%x[0,1]\nB")
    assert cli("tag -m m data") == (
        "# id = 1\n1\tAnna\tB-PER\t-\tann\tB-PER\n2\twalked\tO\t-\t-\tO\n\n1\tthen\tO\t-\t-\tO\n\n"
        "# the end\n"
    )
    for row in ("{t}\t{w}", "{w}", "{w}\t?", "{t}\t{w}\t-\tann"):
        new = "".join(row.format(t=t, w=w) + "\n" for t, w in ((1, "Anna"), (2, "walked")))
        record = json.loads(cli("tag -m m new --jsonl", new=new))
        assert record == {"tokens": ["Anna", "walked"], "predicted": ["B-PER", "O"]}
    assert json.loads(cli("eval -m m new --json", new="B-PER Anna\nO walked\n"))["f1"] == 1


def test_a_place_in_a_conll_file_means_nothing_in_other_formats(cli):
    cli("train data -m m --c2 0.01", data="B-PER Anna\nO walked\n")
    table = "sentence,word,tag\n1,Anna,B-PER\n1,walked,O\n"
    assert json.loads(cli("eval -m m table --json", table=table))["f1"] == 1
    cli("train train.txt -m m --columns 0 --label-column 1")
    for flags in ("", "--columns 0", "--label-column 1"):
        assert json.loads(cli(f"eval -m m train.txt --json {flags}"))["accuracy"] == 1


def test_a_template_may_read_any_column_but_those_left_out(cli):
    cli("train data -m m --template t", data=NUMBERED, t="U:%x[0,0]/%x[0,4]")
    assert "U:1/ann" in weights_of(load("m")).columns.strings()
    assert "column 0 is missing" in cli("train data -m m --template t --columns 1,4", True)


def test_titled_columns_are_matched_by_name(cli):
    cli("train data -m m", data="sentence_id,word,pos,tag\n1,a,N,B-X\n1,b,V,O\n")
    record = json.loads(cli("tag -m m new --jsonl", new="pos,sentence_id,notes,token\nN,1,x,a\n"))
    assert record["tokens"] == [["a", "N"]]
    assert "reads the column 'pos'" in cli("tag -m m new", True, new="sentence,word,notes\n1,a,x\n")
    assert (
        cli("tag -m m new", new="word,pos\na,N\n\nb,V\n")
        == "word,pos,predicted\na,N,B-X\n\nb,V,O\n\n"
    )


def test_a_model_of_version_1_takes_columns_by_their_places(cli):
    weights = weights_of(CRF(features="text").fit([[("1", "a"), ("2", "b")]], [["N", "V"]]))
    Model(replace(weights, extractor=TextExtractor(FileLayout(2, None, version=1)))).save("m")
    assert "reading" not in weights_of(load("m")).extractor.spec
    assert weights_of(load(GOLDEN / "text-1.fcrf")).extractor.layout.version == 1
    record = json.loads(cli("tag -m m new --jsonl", new="1 a N\n2 b V\n"))
    assert record["tokens"] == [["1", "a"], ["2", "b"]]
    table = "sentence,word,x,pos,tag_id\n1,1,a,N,7\n1,2,b,V,8\n"
    assert json.loads(cli("eval -m m table --json", table=table))["accuracy"] == 1


def test_spaces_in_attributes_count_only_for_a_model_that_has_such(cli):
    for gap in ("c=", "c= "):
        CRF(c2=0.01).fit([[["c=a"]], [["c=a"]], [[gap]]], [["W"], ["W"], ["GAP"]]).save("m")
        assert cli("tag -m m new", new="?\tc= \tx=1\n").split()[-1] == "GAP"


def test_the_golden_model_reads_as_it_was_trained(cli):
    model = GOLDEN / "reading-2.fcrf"
    gold = "1\tAnna\t1\n2\tLee\t2\n3\twalked\t0\n"
    assert json.loads(cli(f"eval -m {model} gold --json", gold=gold))["f1"] == 1
    assert load(model).extract(["Anna  Lee walked"])[0][0][:3] == (0, 9, "PER")


def test_integer_labels(cli):
    data = '{"tokens": ["Anna", "Lee", "walked"], "ner_tags": [1, 2, 0]}\n'
    cli('train data -m m --class-weight {"0":0.5} --initial 1', data=data)
    assert load("m").predict([["walked"]]) == [[1]]
    cli('train data -m m --label-names names --class-weight {"0":0.5}', names="O\nB-PER\nI-PER\n")
    assert load("m").classes_ == ["B-PER", "I-PER", "O"]
    assert json.loads(cli("eval -m m data --json"))["f1"] == 1
    assert "line 1: the label 2 has no name" in cli("train data -m m --label-names O,B-PER", True)


def test_eval_names_an_odd_label_and_still_scores_spans(cli):
    cli("train data -m m", data=WORDS)
    scores = json.loads(cli("eval -m m gold --json", gold=WORDS.replace("left O", "left BLOC", 1)))
    assert scores["f1"] == 1 and "gold, line 2: the label 'BLOC' marks no span" in cli.err


def test_relabelled_data_is_scored_in_its_own_spelling(cli):
    cli("train data -m m --relabel BMES --constraints BMES", data="a X-B\nb X-I\nc 0\nd X-B\n" * 3)
    assert set(load("m").classes_) == {"B-X", "E-X", "O", "S-X"}
    scores = json.loads(cli("eval -m m data --json --relabel BMES"))
    assert scores["f1"] == scores["accuracy"] == 1


def test_raw_text_gives_spans_in_characters(cli, tmp_path):
    cli("train data -m m --c2 0.01", data=WORDS)
    texts = ["Zoe\u0308 left\tNew  York.", "", "🙂 saw Zoe\u0308"]
    (tmp_path / "raw").write_bytes("\r\n".join(texts).encode())
    records = list(map(json.loads, cli("tag -m m raw --format text").splitlines()))
    assert [record["text"] for record in records] == texts
    model = load("m")
    for text, record, spans in zip(texts, records, model.extract(iter(texts)), strict=True):
        assert record["spans"] == [s._asdict() | {"text": text[s.start : s.end]} for s in spans]
    found = [[span["text"] for span in record["spans"]] for record in records]
    assert found == [["Zoe\u0308", "New  York"], [], ["Zoe\u0308"]]
    (spans,) = model.extract(["🙂\r\nsaw\r\nZoe\u0308"])
    assert spans == [
        model.predict_spans([["🙂", "saw", "Zoe\u0308"]])[0][0]._replace(start=8, end=12)
    ]
    for raw in ("Please tag this text\nMira visited Lisbon today.\n", "a b c\nd e\n", "Hi there\n"):
        assert "--format text" in cli("tag -m m raw", True, raw=raw)


def test_extract_refuses_what_it_cannot_do():
    with pytest.raises(TypeError, match=r"pass \[text\]"):
        CRF(features="text").fit([["a"]], [["A"]]).extract("a")
    with pytest.raises(ValueError, match="reads 2 columns"):
        CRF(features="text").fit([[("a", "N")]], [["A"]]).extract(["a"])
    with pytest.raises(ValueError, match="does not make its own features"):
        CRF().fit([[["a"]]], [["A"]]).extract(["a"])


def test_eval_scores_offsets_as_they_were_annotated(cli):
    record = {"text": "Anna left Lisbon", "label": [[0, 4, "PER"], [10, 13, "LOC"]]}
    cli("train data -m m --c2 0.01 --relabel BILOU", data=json.dumps(record))
    assert "widened to them (1 in all)" in cli.err
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["accuracy"], scores["precision"], scores["recall"]) == (1, 0.5, 0.5)
    assert [span["end"] for span in json.loads(cli("tag -m m data"))["predicted"]] == [4, 16]


def test_manners(cli, tmp_path):
    assert "see fastcrf train --help" in cli("train train.txt -m m --nonsense", True)
    assert all(part in cli("train --help") for part in ("reading the data:", "example:"))
    (tmp_path / "folder").mkdir()
    assert "folder is a folder, and no encoded corpus" in cli("train folder -m m", True)
    many = "".join(f"w{number} v{number}\n" for number in range(2500))
    assert "many, line 2001: " in cli("train many -m m --label-column 1", True, many=many)


@pytest.mark.exhaustive
def test_spanish_as_text_scores_like_its_columns(cli, data_folder):
    folder, lines = data_folder / "conll2002", []
    with pytest.warns(UserWarning, match="illegal transition"):
        X, y = read(folder / "esp.testb", columns=0)
    for words, labels in zip(X, y, strict=True):
        spans = [
            (len(" ".join([*words[:start], ""])), len(" ".join(words[:end])), kind)
            for start, end, kind in find_spans(labels)
        ]
        lines.append(json.dumps({"text": " ".join(words), "label": spans}))
    cli(f"train {folder / 'esp.train'} -m m --columns 0", text="\n".join(lines))
    columns, text = (
        json.loads(cli(f"eval -m m {p} --json")) for p in (folder / "esp.testb", "text")
    )
    assert text["f1"] > columns["f1"] - 0.02 > 0.75


def test_a_table_of_raw_text_is_not_taken_for_tokens(cli):
    cli("train data -m m --c2 0.01", data=WORDS)
    record = json.loads(cli("tag -m m new", new="id,text\n7,we left New York\n"))
    assert record["id"] == "7" and record["predicted"][-1]["text"] == "New York"


@pytest.mark.parametrize(
    ("labels", "n_spans"),
    [("PER PER O", 1), ("author author title", 2), ("I-<a> <a> I-<other>", 1), ("no ve no", None)],
)
def test_eval_scores_runs_as_spans_unless_they_are_like_parts_of_speech(cli, labels, n_spans):
    data = "".join(map("{} {}\n".format, "abc", labels.split()))
    for flags in ("", "--relabel BIO")[: 2 if n_spans else 1]:
        cli(f"train data -m m --c2 0.01 {flags}", data=data)
        scores = json.loads(cli(f"eval -m m data --json {flags}"))
        assert scores["accuracy"] == 1 and scores.get("f1") == (n_spans and 1)
        assert not n_spans or scores["spans"]["micro avg"]["support"] == n_spans
