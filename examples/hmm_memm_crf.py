"""An HMM, an MEMM and a CRF side by side: ``python hmm_memm_crf.py [TRAIN.conllu TEST.conllu]``.

All three decode a chain of scores, and differ in where the scores come from. Without files, only
the case of label bias is shown.
"""

import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fastcrf import CRF, chain, read
from fastcrf.metrics import flat_accuracy_score

Words = list[str]
Tagger = Callable[[Words], list[Any]]


def features(words: Words) -> list[list[str]]:
    return [[f"word={w.lower()}", f"end={w[-2:]}", f"title={w.istitle()}", "bias"] for w in words]


def hmm(X: list[Words], y: list[list[Any]]) -> Tagger:
    """p(x, y) from smoothed counts."""
    tags = {tag: j for j, tag in enumerate(sorted({tag for row in y for tag in row}))}
    words = {word: k for k, word in enumerate(sorted({word for row in X for word in row}))}
    emit, move = np.full((len(words) + 1, len(tags)), 0.1), np.full((len(tags) + 1, len(tags)), 0.1)
    for row, labels in zip(X, y, strict=True):
        path = [tags[tag] for tag in labels]
        np.add.at(emit, ([words[word] for word in row], path), 1)
        np.add.at(move, ([-1, *path[:-1]], path), 1)  # the last row is the start
    emit, move = np.log(emit / emit.sum(axis=0)), np.log(move / move.sum(axis=1, keepdims=True))

    def tag(row: Words) -> list[Any]:
        path, _ = chain.viterbi(emit[[words.get(word, -1) for word in row]], move[:-1], move[-1])
        return [list(tags)[j] for j in path]

    return tag


def memm(X: list[Words], y: list[list[Any]]) -> Tagger:
    """p(y[t] | y[t-1], x), normalised at each step. A CRF of one token is a logistic regression."""
    steps = [
        ([[*token, f"after={before}"]], [label])
        for row, labels in zip(X, y, strict=True)
        for token, (before, label) in zip(features(row), pairwise([None, *labels]), strict=True)
    ]
    local = CRF(c2=0.1, all_possible_states=True).fit(*zip(*steps, strict=True))
    tags = local.classes_

    def tag(row: Words) -> list[Any]:
        asked = [
            [[*token, f"after={before}"]] for token in features(row) for before in [*tags, None]
        ]
        logs = np.log(np.vstack(local.predict_proba(asked))).reshape(len(row), len(tags) + 1, -1)
        path, _ = chain.viterbi(np.zeros((len(row), len(tags))), logs[1:, :-1], logs[0, -1])
        return [tags[j] for j in path]

    return tag


def crf(X: list[Words], y: list[list[Any]]) -> Tagger:
    """p(y | x), normalised over whole paths."""
    model = CRF(c2=0.1, all_possible_states=True, all_possible_transitions=True).fit(
        map(features, X), y
    )
    return lambda row: model.predict_single(features(row))


def label_bias() -> dict[str, list[Any]]:
    """Tag "r o b" after training on mostly "r i b", with a path of states for each word.

    Once in the first state of "rib", the MEMM has one way on, and must give it all its probability
    whatever letter comes. So the "o" cannot count against that path.
    """
    X = [list("rib")] * 30 + [list("rob")] * 10 + [list("rob"), list("rib")]
    y = [["rib1", "rib2", "end"]] * 30 + [["rob1", "rob2", "end"]] * 10
    y += [["rib1", "rib2", "end"], ["rob1", "rob2", "end"]]  # a little noise
    return {model.__name__: model(X, y)(list("rob")) for model in (hmm, memm, crf)}


def accuracies(train: str, test: str) -> dict[str, float]:
    (X, y), (X_test, y_test) = read(train), read(test)
    return {m.__name__: flat_accuracy_score(y_test, map(m(X, y), X_test)) for m in (hmm, memm, crf)}


if __name__ == "__main__":
    for name, labels in label_bias().items():
        print(f"{name:5} reads 'r o b' as {' '.join(labels)}")
    if len(sys.argv) == 3:
        for name, accuracy in accuracies(*sys.argv[1:]).items():
            print(f"{name:5} tags {accuracy:.3f} of the test file rightly")
