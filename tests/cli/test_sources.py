import json
import os

import pytest

from fastcrf.features.sources.vector_files import file_batches
from tests.support import listed_words

X, Y, SOURCES = listed_words(80)
SENTENCES = ["".join(map("{} {}\n".format, x, y)) + "\n" for x, y in zip(X, Y, strict=True)]
FILES = {
    "first": "".join(SENTENCES[:60]),
    "drugs": "\n".join(SOURCES["lexicons"]["drug"]),
    "paths": "".join(f"{path}\t{word}\t1\n" for word, path in SOURCES["clusters"].items()),
    "glove": "".join(f"{word} {a} {b}\n" for word, (a, b) in SOURCES["vectors"].items()),
}
FLAGS = "--lexicon drug=drugs --clusters paths --vectors glove"


@pytest.mark.parametrize("command", ["train first -m m", "encode first -o corpus"])
def test_the_model_needs_no_file_afterwards(cli, command):
    cli(f"{command} {FLAGS}", **FILES)
    share = sum(label != "O" for y in Y[:60] for label in y) / 240
    assert f"names; covers {share:.1%} of the tokens" in cli.err
    assert "vectors: 320 words kept; covers 100.0% of the tokens" in cli.err
    for name in FILES:
        os.remove(name)
    if command.startswith("encode"):
        cli("train corpus -m m")
    assert json.loads(cli("eval -m m new --json", new="".join(SENTENCES[60:])))["f1"] == 1
    assert "320 words with 2 paths" in cli("inspect m")


def test_a_list_that_covers_nothing_is_warned_of(cli):
    cli("train train.txt -m m -q --lexicon drug=drugs", **FILES)
    assert "lexicon drug: only 0 of 15 tokens are covered" in cli.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lexicon drugs", "drug=drugs.txt"),
        ("--lexicon a=drugs --lexicon a=paths", "the same name"),
        ("--lexicon a=absent", "absent"),
        ("--clusters drugs", "drugs, line 1"),
        ("--clusters paths --template template", "add to the built-in features"),
        ("--clusters paths -m paths", "would overwrite"),
    ],
)
def test_mistakes_in_the_flags(cli, flags, message):
    assert message in cli(f"train first -m m {flags}", True, template="U0:%x[0,0]\n", **FILES)


def test_classes_of_one_word_each_and_stray_template_lines_are_warned_of(cli):
    cli("train train.txt -m m --clusters c", c="".join(f"w{n} {7 * n + 2}\n" for n in range(20)))
    assert "no two words share a class" in cli.err
    cli("train train.txt -m m --template t", t="U00:%x[0,0]\n%U01:%x[-1,0]\n")
    assert "t, line 2: a line that starts with %" in cli.err


@pytest.mark.parametrize("is_binary", [False, True])
def test_word2vecs_words_may_be_cut_or_in_another_encoding(tmp_path, is_binary):
    def words(word, encoding):
        numbers = b"\0\0\x80\x3f" * 2 if is_binary else b"1 1"
        (tmp_path / "v").write_bytes(b"1 2\n" + word + b" " + numbers + b"\n")
        return next(file_batches(tmp_path / "v", encoding, encoding)).words

    assert words("北京".encode("gb18030"), "gb18030") == ["北京"]
    assert words(("語" * 40).encode()[:98], None) == ["語" * 32 + "\ufffd"]
