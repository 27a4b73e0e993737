"""Span F1 on raw text in a script without spaces, when the training data is cut into words.

The corpus is synthetic: CoNLL-2002's Spanish, with each word rewritten in Chinese characters.
"""

import json
import random
import subprocess
import tempfile
import warnings
import zlib
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

from seqeval.metrics.sequence_labeling import get_entities

from bench.corpora import Split, read_sentences
from bench.measure import run_command
from bench.report import Rows
from bench.workloads import held_out_score
from fastcrf import CRF, load

_FIRST_CHARACTER, _N_CHARACTERS = 0x4E00, 6000


def _character(letters: str) -> str:
    return chr(_FIRST_CHARACTER + zlib.crc32(letters.encode()) % _N_CHARACTERS)


def _by_threes(word: str) -> str:
    return "".join(_character(word[start : start + 3]) for start in range(0, len(word), 3))


def _at_random(word: str) -> str:
    """The same word always gets the same characters, which say nothing of its spelling."""
    return "".join(_character(f"{k} {word}") for k in range(random.Random(word).randint(1, 3)))


_SCRIPTS = {
    "a character for every three letters": _by_threes,
    "one to three characters, at random": _at_random,
    "a character for each letter": lambda word: "".join(map(_character, word)),
}


def _rewritten(source: Path, script: Callable[[str], str], target: Path) -> Split:
    sentences = read_sentences(source)
    X = [[script(row[0]) for row in rows] for rows in sentences]
    y = [[row[-1] for row in rows] for rows in sentences]
    with target.open("w", encoding="utf-8") as file:
        for words, labels in zip(X, y, strict=True):
            print(*map("{} {}".format, words, labels), "", sep="\n", file=file)
    return X, y


def _raw_f1(model: CRF, test: Split) -> float:
    """Join each sentence's words, and score the spans found by their offsets and label."""
    gold, found = set(), set()
    for k, (words, labels) in enumerate(zip(*test, strict=True)):
        offsets = list(accumulate(map(len, words), initial=0))
        gold |= {
            (k, offsets[first], offsets[last + 1], kind)
            for kind, first, last in get_entities(labels)
        }
    for k, spans in enumerate(model.extract(["".join(words) for words in test[0]])):
        found |= {(k, span.start, span.end, span.label) for span in spans}
    return 2 * len(gold & found) / (len(gold) + len(found))


def _scores(data: Path, script: Callable[[str], str], folder: Path) -> Rows:
    train_file, test_file, model_file = folder / "train", folder / "test", folder / "model"
    _rewritten(data / "conll2002/esp.train", script, train_file)
    test = _rewritten(data / "conll2002/esp.testb", script, test_file)
    run_command("train", train_file, "-m", model_file, "-q")
    plain = load(model_file)
    run_command("train", train_file, "-m", model_file, "-q", "--retokenise")
    report = run_command("eval", "-m", model_file, test_file, "--json", stdout=subprocess.PIPE)
    return {
        "on the words": held_out_score("span F1", test[1], plain.predict(test[0])),
        "raw text, plain model": _raw_f1(plain, test),
        "raw text, after `--retokenise`": _raw_f1(load(model_file), test),
        "the retokenised file": json.loads(report)["f1"],
    }


def run(data: Path) -> dict[str, Rows]:
    warnings.simplefilter("ignore")  # the plain model rightly warns of raw text
    with tempfile.TemporaryDirectory() as folder:
        return {name: _scores(data, script, Path(folder)) for name, script in _SCRIPTS.items()}
