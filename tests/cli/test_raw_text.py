"""Raw text is cut as the training data was, or the user is told."""

import json
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from fastcrf import CRF, load, read
from fastcrf.cli import check, encode, evaluate, tag, train
from tests.support import GOLDEN

JAPANESE = "田中\tB-PER\nさん\tO\n \tO\n東京\tB-LOC\n大学\tI-LOC\n\n行く\tO\n田中\tS-PER\n\n" * 4
VIETNAMESE = "ở N O\nHà_Nội N B-LOC\nđẹp A O\n\nViệt_Nam N B-LOC\nrộng A O\n\n" * 4
GLUED = "".join(
    json.dumps({"text": f"run {n}x{n}00m now", "label": [[4, 6, "COUNT"], [6, 10, "DIST"]]}) + "\n"
    for n in range(2, 7)
)


def records(output):
    return list(map(json.loads, output.splitlines()))


def found(model, text, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return [text[span.start : span.end] for span in model.extract([text], **options)[0]]


def test_a_model_of_other_tokens_warns_of_raw_text(cli):
    cli("train data -m m", data=JAPANESE)
    assert "only 0% of the tokens are cut as raw text is" in cli.err
    assert "fits 0% of the tokens" in cli("inspect m")
    cli("tag -m m raw --format text", raw="東京大学\n田中\n")
    assert cli.err.count("--retokenise") == 1
    cli("eval -m m data")
    assert not cli.err
    letters = CRF(features="text").fit(iter([list("Mira")]), [["B", "I", "I", "I"]])
    for model in (load("m"), letters):
        with pytest.warns(UserWarning, match=r"only 0% .*tokeniser="):
            model.extract(["東京大学"])


@pytest.mark.parametrize("command", ["train data -m m", "encode data -o corpus"])
def test_retokenising_carries_the_spans_over(cli, command):
    cli(f"{command} --retokenise", data=JAPANESE)
    if command.startswith("encode"):
        cli("train corpus -m m")
    assert found(load("m"), "田中さん 東京大学") == ["田中", "東京大学"]
    scores = json.loads(cli("eval -m m data --json"))
    assert (scores["tokens"], scores["f1"]) == (48, 1)


def test_a_retokenised_model_tags_a_files_own_tokens(cli):
    cli("train data -m m --retokenise --dev data", data=JAPANESE)
    labels = ["B-PER", "O", "O", "B-LOC", "I-LOC"]
    rows = [row.split("\t") for row in cli("tag -m m data --marginals").splitlines()[:5]]
    assert [row[2] for row in rows] == labels and rows[3][:2] == ["東京", "B-LOC"]
    record = records(cli("tag -m m data --marginals --nbest 2"))[0]
    assert record["predicted"] == record["nbest"][0]["labels"] == labels
    assert record["tokens"][3] == "東京"
    assert record["marginals"][3]["B-LOC"] == pytest.approx(float(rows[3][3]), abs=1e-6)


def test_other_labels_are_repeated_and_numbers_refused(cli):
    cli("train data -m m --retokenise", data="東京 NOUN\n行く VERB\n\n" * 5)
    assert load("m").predict([list("東京行く")]) == [["NOUN", "NOUN", "VERB", "VERB"]]
    assert cli("tag -m m new", new="東京\n行く\n") == "東京\tNOUN\n行く\tVERB\n\n"
    assert "--label-names" in cli("train data -m m --retokenise", True, data="東京 1\nは 0\n")


def test_underscores_that_stand_for_blanks(cli):
    cli("train data -m m --retokenise", data=VIETNAMESE)
    assert "underscore" in cli.err and found(load("m"), "ở Hà Nội đẹp") == ["Hà Nội"]
    cli("train data -m m --retokenise", data="call O\nmax_size B-NAME\n\n" * 4)
    assert "underscore" not in cli.err and found(load("m"), "call max_size") == ["max_size"]


def test_the_users_own_tokeniser(cli):
    cli("train data -m m --columns 0", data=VIETNAMESE)
    words = ["ở", "Hà_Nội", "đẹp"]
    for tokens in (words, [SimpleNamespace(text=word) for word in words]):
        assert found(load("m"), "ở Hà  Nội đẹp", tokeniser=lambda _, t=tokens: t) == ["Hà  Nội"]
    assert found(load("m"), "ởHà_Nội", tokeniser=lambda _: np.array([(0, 1), (1, 7)])) == ["Hà_Nội"]
    with pytest.raises(ValueError, match="text 0, token 0: 'a' is not in the text"):
        load("m").extract(["A"], lambda text: [text.lower()])
    with pytest.raises(TypeError, match="pass its column"):
        load("m").extract(pd.DataFrame({"text": ["ở"]}))


def test_the_fine_tokeniser_is_chosen_for_spans_inside_words(cli):
    cli("train first data -m m", first='{"text": "rest", "label": []}', data=GLUED)
    assert "finer tokeniser" in cli.err and "warning" not in cli.err
    X, y = read("data")
    for model in (load("m"), CRF(features="text").fit(X[::2], y[::2])):
        assert found(model, "run 9x900m now") == ["9x", "900m"]
    assert json.loads(cli("eval -m m data --json"))["f1"] == 1
    cli("train data -m m --tokeniser 1")
    assert "the same token" in cli.err


def test_korean_syllables_choose_the_fine_tokeniser():
    crf = CRF(features="text").fit([list("서울에간다")] * 4, [["B-L", "I-L", "O", "O", "O"]] * 4)
    assert found(crf, "서울에 간다") == ["서울"]


def test_the_golden_model_cuts_text_as_it_was_trained(cli):
    model = GOLDEN / "reading-3.fcrf"
    assert found(load(model), "tới Hà Nội 3km") == ["Hà Nội", "3km"]
    gold = "tới\tV\tO\nHà_Nội\tN\tx\tB-LOC\n3km\tM\tx\ty\tB-DIST\n"
    scores = json.loads(cli(f"eval -m {model} gold --json", gold=gold))
    assert (scores["tokens"], scores["f1"]) == (5, 1)


def test_a_folder_of_documents(cli, tmp_path):
    cli("train train.txt -m m --columns 0")
    (tmp_path / "docs" / "inner").mkdir(parents=True)
    for name, text in {
        "b": "\r\nAnna\r\nLee walked\r\n",
        "inner/a": "Omar",
        ".hidden": "x",
    }.items():
        (tmp_path / "docs" / name).write_bytes(text.encode())
    lines = records(cli("tag -m m docs --format text"))
    assert [(r["file"][-1], r["line"]) for r in lines] == [("b", 1), ("b", 2), ("b", 3), ("a", 1)]
    first, second = records(cli("tag -m m docs --whole-files"))
    (span,) = first["spans"]
    assert (span["start"], span["line"], span["text"]) == (2, 2, "Anna\r\nLee")
    assert (tmp_path / second["file"]).read_text() == second["text"]
    (tmp_path / "docs" / "a.png").write_bytes(b"\x89PNG\0")
    assert "--skip-bad" in cli("tag -m m docs --whole-files", True)
    assert records(cli("tag -m m docs --whole-files --skip-bad")) == [first, second]


def test_mistakes_in_texts_have_offsets(cli):
    cli("train train.txt -m m --columns 0")
    gold = json.dumps({"text": "Omar talked Anna  Lee walked", "label": [[0, 4, "PER"]]})
    mistakes = json.loads(cli("eval -m m gold --errors --json", gold=gold))["mistakes"]
    assert [(m["start"], m["end"], m["text"]) for m in mistakes] == [(12, 21, "Anna  Lee")]
    assert "offsets 12 to 21" in (shown := cli("eval -m m gold --errors"))
    assert "Omar talked [Anna Lee] walked" in shown


def test_texts_without_any_span_are_no_training_data(cli):
    assert "no span was found" in cli("train d -m m", True, d='{"text": "a b c", "label": []}')


def test_check_lists_every_flaw_up_to_a_limit(cli):
    data = "a O\nb B-X\n\n" * 3 + "c O\nd\n\n"
    shown = cli("check data --skip-bad", data=data * 60)
    assert shown.count("flaw: data, line") == 50 and "data, line 23: " in shown
    assert "and 10 more flaws" in shown and "Nothing looks wrong" not in shown
    for command in ("train data -m m", "eval -m m data", "tag -m m data", "encode data -o c"):
        assert "--skip-bad" in cli(command, True)
        cli(f"{command} --skip-bad")
        assert "skipped 60 sequences" in cli.err


def test_a_model_keeps_the_columns_that_it_was_trained_on(cli):
    data = "Anna 0 4 B-PER\nwalked 5 11 O\nhome 12 16 O\n\n" * 4
    for flags, token in (("--columns 0,1,2", ["Anna", "0", "4"]), ("", "Anna")):
        cli(f"train data -m m {flags}", data=data)
        assert records(cli("tag -m m data --jsonl"))[0]["tokens"][0] == token
    with pytest.warns(UserWarning, match="left out"):
        CRF(features="text").fit(*read("data")).save("m")
    assert json.loads(cli("eval -m m data --json"))["f1"] == 1


@pytest.mark.parametrize(
    ("module", "command"),
    [
        (train, "train d -m m"),
        (encode, "encode d -o c"),
        (tag, "tag -m m --nbest 9"),
        (evaluate, "eval -m m d --errors"),
        (check, "check d"),
    ],
)
def test_advice_on_memory_names_only_the_commands_own_flags(cli, monkeypatch, module, command):
    monkeypatch.setattr(module, "run", lambda _: bytearray(1 << 60))
    advice, usage = cli(command, True), cli(f"{command.split()[0]} --help")
    assert "out of memory" in advice
    assert all(word.strip(",") in usage for word in advice.split() if word.startswith("--"))


def test_the_least_sure_texts_come_first(cli):
    cli("train train.txt -m m --columns 0")
    texts = ["Omar talked", "", "what is all this", "Anna Lee walked", "so odd"]
    entropies = load("m").entropy([text.split() for text in texts])
    chosen = records(cli("tag -m m raw --format text --least-sure 2", raw="\n".join(texts)))
    assert [record["line"] - 1 for record in chosen] == (-entropies).argsort()[:2].tolist()
    assert chosen[0]["entropy"] == pytest.approx(entropies.max())


def test_tag_does_not_read_its_own_output(cli, tmp_path, monkeypatch):
    cli("train train.txt -m m --columns 0")
    (tmp_path / "docs").mkdir()
    for name in "shard-1.txt", "manifest":
        (tmp_path / "docs" / name).write_text("Anna walked\n")
    with open("docs/out", "w") as out, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", out)
        cli("tag -m m docs --format text")
        assert "both an input and the output" in cli("tag -m m docs/out", fails=True)
    assert len(records((tmp_path / "docs" / "out").read_text())) == 2


def test_a_retokenised_model_is_scored_in_one_scheme(cli):
    cli(
        "train data -m m --retokenise --relabel IOBES",
        data="Anna S-PER\nin O\nNew B-LOC\nYork E-LOC\n\n" * 9,
    )
    assert json.loads(cli("eval -m m data --json"))["accuracy"] == 1


def test_the_golden_model_remembers_its_keys(cli):
    gold = json.dumps({"body": "Anna left", "marks": [["T1", "PER", 0, 4]], "label": [[5, 9, "X"]]})
    assert json.loads(cli(f"eval -m {GOLDEN / 'reading-4.fcrf'} gold --json", gold=gold))["f1"] == 1
