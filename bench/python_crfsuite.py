"""Programs written for python-crfsuite, on it and on `fastcrf.pycrfsuite`."""

import random
import runpy
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import nltk
import pycrfsuite
import usaddress

import fastcrf.pycrfsuite
from bench import corpora
from bench.measure import seconds
from bench.report import Rows

_TRAINING_SENTENCES = 3000


def _tagged_sentences(path: Path) -> list[list[tuple[str, str]]]:
    return [[(row[0], row[1]) for row in rows] for rows in corpora.read_sentences(path)]


def _tagging_seconds(module: Any, model: str, X: list[Any]) -> float:
    with module.Tagger().open(model) as tagger:
        return seconds(lambda: list(map(tagger.tag, X)), 5)


def _nltk_figures(module: Any, train: list[Any], test: list[Any]) -> dict[str, float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(nltk.data, "path", [folder]),  # NLTK writes nowhere else
        mock.patch.object(nltk.tag.crf, "pycrfsuite", module),
    ):
        tagger, model = nltk.tag.CRFTagger(), f"{folder}/model"
        nltk.tag.CRFTagger(training_opt={"max_iterations": 2}).train(train, model)  # loads kernels
        training = seconds(lambda: tagger.train(train, model))
        sentences = [[word for word, _ in sentence] for sentence in test]
        return {
            "NLTK's CRFTagger.train, s": training,
            "NLTK's CRFTagger.tag_sents, s": seconds(lambda: tagger.tag_sents(sentences), 3),
            "NLTK's accuracy": tagger.accuracy(test),
        }


def run(data: Path) -> Rows:
    train, test = (_tagged_sentences(data / f"conll2000/{part}.txt") for part in ("train", "test"))
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/addresses.py"))
    draw = random.Random(0)
    X = [usaddress.tokens2features(example["synthetic_address"](draw)[0]) for _ in range(1000)]
    theirs, ours = (
        _nltk_figures(module, train[:_TRAINING_SENTENCES], test)
        | {"Tagger.tag, 1,000 addresses, s": _tagging_seconds(module, usaddress.MODEL_PATH, X)}
        for module in (pycrfsuite, fastcrf.pycrfsuite)
    )
    rows: Rows = {}
    for title in ours:
        rows[f"{title}: python-crfsuite"], rows[f"{title}: fastcrf"] = theirs[title], ours[title]
        if title.endswith(", s"):
            rows[f"{title.removesuffix(', s')}: ratio"] = theirs[title] / ours[title]
    return rows
