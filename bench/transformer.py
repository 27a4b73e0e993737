"""Pretrained transformers as features, which are downloaded, and a sparse model taught by one."""

import time
from pathlib import Path
from typing import Any
from unittest import mock

from bench.corpora import Split
from bench.measure import seconds
from bench.report import Rows
from fastcrf import CRF, Corpus, TextFeatures, read
from fastcrf.features.sources.network import Network
from fastcrf.metrics import span_f1_score

_ENGLISH, _MULTILINGUAL = "FacebookAI/roberta-base", "FacebookAI/xlm-roberta-base"
_SMALL = "sentence-transformers/all-MiniLM-L6-v2"
_FEW = 500


def _scored(crf: CRF, test: Split) -> Rows:
    """Tag text that is new to the model."""
    in_network, run = [0.0], Network.vectors

    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        vectors = run(*arguments, **options)
        in_network[0] += time.perf_counter() - began
        return vectors

    with mock.patch.object(Network, "vectors", timed):
        began = time.perf_counter()
        predicted, took = crf.predict(test[0]), time.perf_counter() - began
    rows = {"span F1": span_f1_score(test[1], predicted), "words/s": sum(map(len, test[0])) / took}
    return rows | {"share outside the network": 1 - in_network[0] / took}


def _fit_and_score(features: Any, train: Split, test: Split) -> Rows:
    crf = CRF(features=features)
    return {"fit, s": seconds(lambda: crf.fit(*train))} | _scored(crf, test)


def _spanish(data: Path) -> dict[str, Rows]:
    (X, y), test = (
        read(data / f"conll2002/esp.{part}", columns=[0]) for part in ("train", "testb")
    )
    features, few = TextFeatures(transformer=_MULTILINGUAL), (X[:_FEW], y[:_FEW])
    teacher, whole, corpora = CRF(features=features), CRF(), []
    columns = {
        "Spanish, 500": {"fit, s": seconds(lambda: teacher.fit(*few))} | _scored(teacher, test)
    }
    took = seconds(lambda: corpora.append(Corpus.build(X, y, features=features)))
    took += seconds(lambda: whole.fit(corpora[0]))
    columns["Spanish, all"] = {"fit, s": took} | _scored(whole, test)
    taught = X, [*y[:_FEW], *teacher.predict(corpora[0])[_FEW:]]
    columns["its student"] = _fit_and_score("text", taught, test)
    return columns | {"built in, 500": _fit_and_score("text", few, test)}


def _english(data: Path) -> dict[str, Rows]:
    passages = [read(path) for path in sorted((data / "litbank").glob("*.ann"))]
    train, test = (
        tuple(
            [own[side][0] for k, own in enumerate(passages) if (k % 5 == 0) == is_test]
            for side in (0, 1)
        )
        for is_test in (False, True)
    )
    columns = {"LitBank, built in": _fit_and_score("text", train, test)}
    for name in (_ENGLISH, _SMALL):
        columns[name.partition("/")[2]] = _fit_and_score(
            TextFeatures(transformer=name), train, test
        )
    return columns


def run(data: Path) -> dict[str, Rows]:
    return _spanish(data) | _english(data)
