import json
import subprocess
import sys

import numpy as np
import pytest

from bench.corpora import CHUNK_TEMPLATE
from fastcrf import CRF, load, read
from fastcrf.train.settings import PARAMETERS
from tests.support import ROOT

EXHAUSTIVE = pytest.mark.exhaustive


def test_train_tag_and_eval(cli):
    assert cli("train train.txt -m m --dev train.txt --early-stopping") == ""
    tagged = "Zoe\tN\tB-PER\nrested\tV\tO\n\n"
    assert cli("tag -m m new", new="Zoe  N\r\nrested V") == tagged
    assert cli("tag -m m new", new="Zoe N ?\n") == "Zoe\tN\t?\tB-PER\n\n"
    *_, label, probability = cli("tag -m m new --marginals").split()
    record = json.loads(cli("tag -m m new --marginals --jsonl"))
    assert (record["tokens"], record["predicted"]) == ([["Zoe", "N"]], [label])
    assert record["marginals"][0][label] == pytest.approx(float(probability), abs=1e-6)

    scores = json.loads(cli("eval -m m gold --json", gold="Zoe N B-PER\nrested V B-PER\n"))
    assert scores.items() >= {"sequences": 1, "tokens": 2, "accuracy": 0.5, "recall": 0.5}.items()
    assert scores["f1"] == pytest.approx(2 / 3)
    assert "PER" in cli("eval -m m gold")
    assert "B-PER -> I-PER" in cli("inspect m")
    assert load("m").predict([[("Zoe", "N")]]) == [["B-PER"]]


def test_flags_give_the_estimators_model(cli):
    assert {name for name, row in PARAMETERS.items() if row.flag_section} <= set(CRF().get_params())
    flags = "--c1 0.1 --c2 0.5 --max-iterations 4 --all-possible-transitions --label-column 1"
    cli(f"train train.txt -m m --template t {flags}", t="U:%x[0,0]/%x[0,2]\nB")
    crf = CRF(c1=0.1, c2=0.5, max_iterations=4, all_possible_transitions=True)
    X, y = read("train.txt", label_column=1)
    crf.set_params(template="U:%x[0,0]/%x[0,1]\nB").fit(X, y)
    assert load("m").predict_marginals(X) == crf.predict_marginals(X)
    scores = json.loads(cli("eval -m m train.txt --json"))  # the model knows its label column
    assert scores["accuracy"] == crf.score(X, y) and "f1" not in scores


@pytest.mark.parametrize(
    ("data", "tagged"),
    [
        (
            "# c\n1-2\tab\t_\t_\t_\t_\t_\t_\t_\t_\n1\ta\t_\tA\t_\t_\t0\t_\t_\t_\n\n",
            "# c\n1-2\tab\t_\t_\t_\t_\t_\t_\t_\t_\n1\ta\t_\tA\t_\t_\t0\t_\t_\t_\n\n",
        ),
        ('{"tokens": ["é"], "tags": [7]}', '{"tokens": ["é"], "tags": [7], "predicted": [7]}\n'),
        (
            "sentence;word;tag\n1;=cmd();A\n;-;A\n;-1;A\n",
            "sentence;word;tag;predicted\n1;'=cmd();A;A\n;-;A;A\n;-1;A;A\n",
        ),
        ("@weight:2\nA\tw=a\tx=b\n", "A\tw=a\tx=b\tA\n\n"),
    ],
)
def test_each_format_comes_back_with_its_labels(cli, data, tagged):
    cli("train data -m m", data=data)
    assert cli("tag -m m data") == tagged


def test_constraints_nbest_and_known_labels(cli):
    iob1 = "Anna I-P\nLee I-P\nwalked O\n\nthen O\nOmar I-P\n"
    assert "iob1, line 1: 'I-P' at the start" in cli(
        "train iob1 -m m --constraints BIO", True, iob1=iob1
    )
    cli("train iob1 -m m --relabel BIO --order 2")
    assert json.loads(cli("eval -m m iob1 --relabel BIO --json"))["accuracy"] == 1
    ranked = json.loads(cli("tag -m m new --nbest 99 --constraints BIO", new="Lee\nwalked\n"))[
        "nbest"
    ]
    assert len(ranked) == 5 and sum(one["probability"] for one in ranked) == pytest.approx(
        1, abs=1e-5
    )
    tagged = cli("tag -m m new --known --constraints BIO", new="then ?\nwalked I-P\nOmar O|O\n")
    assert tagged.split()[2::3] == ["B-P", "I-P", "O"]
    assert "new, line 2: no path" in cli(
        "tag -m m new --known --constraints BIO", True, new="a O\nb I-P\n"
    )


def test_partial_labels_and_edge_features(cli):
    cli("train data -m m --partial --edge-features word", data="a A\nb ?\nc A|B\n\nb B\nb A\n")
    assert load("m").classes_ == ["A", "B"] and "edge weights" in cli("inspect m")
    cli("train train.txt -m m --template t", t="B01:%x[0,1]\n*02:%x[0,0]")
    weights = load("m")._builder.weights
    names = np.array(weights.columns.strings())
    assert {name[0] for name in names[weights.states.columns()]} == {"*"}
    assert {name[0] for name in names[weights.edges.columns()]} == {"*", "B"}


def test_an_encoded_corpus_trains_the_same_model(cli, tmp_path):
    cli("encode train.txt -o corpus")
    cli("train corpus -m from_corpus --dev corpus")
    cli("train train.txt -m from_file")
    assert (tmp_path / "from_corpus").read_bytes() == (tmp_path / "from_file").read_bytes()


def test_models_from_python(cli):
    CRF(features="text").fit([["New York", "is"]], [["A", "B"]]).save("m")
    assert cli("tag -m m data", data="is ?\n") == "is\t?\tB\n\n"
    assert cli("tag -m m data", data="New York\nis\nis\n").startswith("New York\tA\n")
    CRF().fit([[["p"]]], [["A"]]).save("m")
    assert "the model takes attributes" in cli("tag -m m data", True, data="word\n")


def test_convert_both_ways(cli):
    cli("train data -m m --format crfsuite", data="A\tp\nB\tq:2\n")
    cli("convert m m.crfsuite")
    cli("convert m.crfsuite again")
    assert cli("tag -m again data --marginals") == cli("tag -m m.crfsuite data --marginals")
    cli("train train.txt -m text")
    assert "makes its own features" in cli("convert text t.crfsuite", fails=True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train absent -m new", "absent: No such file"),
        ("train ragged -m absent/new", "absent/new: No such file"),  # before the data is read
        ("train train.txt -m train.txt", "would overwrite"),
        ("train train.txt -m words", "words is there and is no model"),
        ("train train.txt -m new.crfsuite", "makes its own features"),
        ("train train.txt -m m --warm-start --template u", "other features or another template"),
        ("eval -m m tagged", "tagged, line 1: there are 3 columns beside the label"),
        ("tag -m m table", "have 1 column, but 2 are expected"),
        ("train ragged -m new", "ragged, line 2: this row has 3 columns"),
        ("train train.txt words -m new", "words, line 1: there are no labels"),
        ("train train.txt many -m new", "many, line 1: the columns here differ"),
        ("train many -m new --label-column 0", "if those are words"),
        ("train train.txt -m new --label-column 7", "no column 7"),
        ("train train.txt -m new --template t", "t, line 2: column 2 is the label column"),
        ("train train.txt -m new --c1 -1", "c1 must be"),
        ("train train.txt -m new --encoding klingon", "--encoding"),
        ("train train.txt -m new --nonsense", "unrecognized"),
        ("train empty -m new", "no tokens in empty"),
        ("tag -m m words", "words, line 1: the tokens have 1 column, but 2 are expected"),
        ("tag -m train.txt words", "train.txt is not a fastcrf model"),
        ("eval -m m train.txt --label-column 1", "none of the model's labels"),
    ],
)
def test_a_mistake_is_one_line(cli, command, message):
    many = "".join(f"w{number} O\n" for number in range(2500))
    files = {"ragged": "a O\nb c O\n", "words": "a\nb\n", "empty": "", "t": "B\nU:%x[0,2]"}
    files |= {"u": "U:%x[0,0]", "tagged": "a N O O\n", "table": "sentence,word,tag\n1,a,O\n"}
    cli("train train.txt -m m", many=many, **files)
    assert message in cli(command, fails=True)


def test_tag_answers_a_pipe_at_once_and_is_quiet_when_it_closes(cli, tmp_path):
    cli("train train.txt -m m")
    command = [sys.executable, "-m", "fastcrf", "tag", "-m", str(tmp_path / "m")]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, bufsize=0, **pipes) as process:
        process.stdin.write(b"Zoe N\n\n")
        assert process.stdout.readline() == b"Zoe\tN\tB-PER\n"
        process.stdout.close()
        process.stdin.write(b"Zoe N\n\n")
        process.stdin.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize(
    ("train", "test", "flags", "key", "low", "high"),
    [
        ("conll2000/train.txt", "conll2000/test.txt", "--template t --c2 1", "f1", 0.9336, 0.9376),
        pytest.param(
            "conll2000/train.txt", "conll2000/test.txt", "", "f1", 0.935, 1, marks=EXHAUSTIVE
        ),
        pytest.param(
            "conll2002/esp.train", "conll2002/esp.testb", "", "f1", 0.79, 1, marks=EXHAUSTIVE
        ),
        ("ud-ewt/en_ewt-ud-dev.conllu", "ud-ewt/en_ewt-ud-test.conllu", "", "accuracy", 0.9, 1),
    ],
)
def test_public_corpora(cli, data_folder, train, test, flags, key, low, high):
    cli(f"train {data_folder / train} -m m {flags}", t=CHUNK_TEMPLATE)
    assert low <= json.loads(cli(f"eval -m m {data_folder / test} --json"))[key] <= high


def test_every_command_takes_wapitis_models(cli):
    cli("train train.txt -m m --template t", t="U0:%x[0,0]\n*1:%x[0,1]\nB\n")
    cli("convert m m.wapiti")
    cli("train train.txt -m direct.wapiti --template t")
    for model in "m.wapiti", "direct.wapiti":
        assert cli(f"tag -m {model} train.txt") == cli("tag -m m train.txt")
        assert cli(f"eval -m {model} train.txt") == cli("eval -m m train.txt")
    assert "%x[0,1]" in cli("inspect m.wapiti")
    assert "saved as far.wapiti.fcrf" in cli(
        "train train.txt -q -m far.wapiti --template t", fails=True, t="U:%x[7,0]"
    )


def test_a_model_in_wapitis_format_is_not_trained_further(cli):
    cli("train train.txt -m m.wapiti --template t", t="U:%x[0,0]")
    error = cli("train train.txt -m m.wapiti --warm-start", fails=True)
    assert "cannot be trained further" in error
