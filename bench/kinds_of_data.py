"""Corpora of 5,000 to 55,000 tokens that differ in what a solver is sensitive to.

That is the length of a sequence, the number of labels, how long a label lasts, and real values.
"""

import random
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.corpora import Sentence, Split, read_sentences, spelling_features


def _labelled(sentences: list[Sentence]) -> Split:
    """Take spelling features from each row's first column, and the label from its last."""
    labels = [[row[-1] for row in sentence] for sentence in sentences]
    return list(map(spelling_features, sentences)), labels


def _joined(sentences: list[Sentence], count: int) -> list[Sentence]:
    starts = range(0, len(sentences), count)
    return [[row for sentence in sentences[k : k + count] for row in sentence] for k in starts]


def _noun_phrases(data: Path, count: int) -> list[Sentence]:
    return [
        [[word, chunk if chunk.endswith("NP") else "O"] for word, _, chunk in sentence]
        for sentence in read_sentences(data / "conll2000/train.txt")[:count]
    ]


def sentences(data: Path) -> Split:
    """2,000 sentences with the three labels of noun phrases."""
    return _labelled(_noun_phrases(data, 2000))


def documents(data: Path) -> Split:
    """The same sentences, 25 to a sequence."""
    return _labelled(_joined(_noun_phrases(data, 2000), 25))


def few_sentences(data: Path) -> Split:
    return _labelled(_noun_phrases(data, 200))


def queries(data: Path) -> Split:
    """The first few words of sentences. A part of speech and a place in a phrase give the label."""
    return _labelled(
        [
            [[word, f"{chunk[0]}-{tag}"] for word, tag, chunk in sentence[: 3 + number % 8]]
            for number, sentence in enumerate(read_sentences(data / "conll2000/train.txt")[:2000])
        ]
    )


def characters(data: Path) -> Split:
    """Spanish without its spaces. A label says if a character begins, ends or is a whole word."""

    def spelt(word: str) -> Sentence:
        places = "S" if len(word) == 1 else "B" + "I" * (len(word) - 2) + "E"
        return [list(pair) for pair in zip(word, places, strict=True)]

    text = read_sentences(data / "conll2002/esp.train")[:350]
    return _labelled([[row for word, *_ in sentence for row in spelt(word)] for sentence in text])


def zones(data: Path) -> Split:
    """Eight shuffled sentences to a sequence. Each word has the genre of its sentence."""
    found: list[Sentence] = []
    for part in ("dev", "test"):
        for line in (data / f"ud-ewt/en_ewt-ud-{part}.conllu").read_text("utf-8").split("\n"):
            if line.startswith("# sent_id = "):
                genre = line.removeprefix("# sent_id = ").partition("-")[0]
                found.append([])
            elif (row := line.split("\t"))[0].isdigit():
                found[-1].append([row[1], genre])
    random.Random(0).shuffle(found)
    return _labelled(_joined(found, 8))


def sensors(_: Path) -> Split:
    """Synthetic: 12 channels with correlated noise, in 6 states that last some 30 steps.

    The means are positive, because CRFsuite drops a feature whose values have a negative sum.
    """
    draw, (n_states, n_channels, length) = np.random.default_rng(0), (6, 12, 200)
    means, mixing = draw.uniform(0.2, 2.2, (n_states, n_channels)), np.eye(n_channels) + 0.2
    X, y = [], []
    for _number in range(200):
        states = draw.integers(n_states, size=length)[np.cumsum(draw.random(length) < 1 / 30)]
        noise = draw.normal(size=(length + 2, n_channels)) @ mixing
        values = means[states] + (noise[:-2] + noise[1:-1] + noise[2:]) / 2
        X.append([{"bias": 1.0} | {f"c{k}": v for k, v in enumerate(t)} for t in values.tolist()])
        y.append([f"state{state}" for state in states])
    return X, y


KINDS: dict[str, Callable[[Path], Split]] = {
    kind.__name__.replace("_", " "): kind
    for kind in (sentences, documents, few_sentences, queries, characters, zones, sensors)
}
