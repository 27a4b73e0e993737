import json

import pytest

from fastcrf import load

# Lines 1 and 2 are wrong together, and so are 5 and 7, which are in different sequences.
GOLD = "Anna N O\nLee N O\nwalked V O\n\ntalked V B-PER\n\nOm\x1bar N O\ntalked V O\n"


def test_mistakes_have_their_place_and_probability(cli):
    cli("train train.txt -m m --c2 0.1")
    report = json.loads(cli("eval -m m train.txt gold --errors --json", gold=GOLD))
    assert report["confusions"][0] == {"gold": "O", "predicted": "B-PER", "count": 2}
    assert sum(row["count"] for row in report["confusions"]) == 4
    by_line = {mistake.pop("line"): mistake for mistake in report["mistakes"]}
    assert by_line.keys() == {1, 5, 7}
    first, second, _ = load("m").predict_marginals_single(
        [("Anna", "N"), ("Lee", "N"), ("walked", "V")]
    )
    assert by_line[1] == {
        "file": "gold",
        "probability": pytest.approx(max(first["B-PER"], second["I-PER"])),
        "gold": ["O", "O"],
        "predicted": ["B-PER", "I-PER"],
        "tokens": ["Anna", "Lee"],
        "before": [],
        "after": ["walked"],
    }
    assert by_line[5]["before"] == by_line[5]["after"] == []
    probabilities = [mistake["probability"] for mistake in report["mistakes"]]
    assert probabilities == sorted(probabilities, reverse=True)

    text = cli("eval -m m gold --errors")
    assert "gold, line 1: O O in the data, B-PER I-PER by the model, p = 0." in text
    assert "    [Anna Lee] walked\n" in text and r"[Om\x1bar] talked" in text
    assert cli("eval -m m train.txt --errors").endswith("There are no mistakes.\n")


def test_another_scheme_is_no_mistake(cli):
    cli("train train.txt -m m --c2 0.1 --relabel IOBES")
    assert cli("eval -m m train.txt --errors --relabel IOBES").endswith("no mistakes.\n")


def test_files_of_attributes_have_no_words(cli):
    cli("train a -m m --format crfsuite", a="A\tx\nB\ty\n\n" * 3)
    text = cli("eval -m m b --errors --format crfsuite", b="A\tx\nA\ty\n")
    assert text.splitlines()[-1].startswith("b, line 2: A in the data, B by the model")
