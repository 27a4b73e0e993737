"""Synthetic tagging data of any shape."""

import functools
import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.corpora import Sentence, Split


@functools.cache
def _random_vector(text: str) -> Any:
    return np.random.default_rng(zlib.crc32(text.encode())).normal(0, 0.2, 100)


def vector_features(sentence: Sentence) -> list[dict[str, Any]]:
    """Give each token a synthetic embedding: random vectors of its word and tag, summed."""
    return [{"v": _random_vector(row[0]) + _random_vector(row[1])} for row in sentence]


def vectors_as_dicts(X: list[Any]) -> list[Any]:
    """Spell vectors out in the only form that CRFsuite takes."""
    if not (isinstance(X[0][0], dict) and "v" in X[0][0]):
        return X
    names = [f"v:{i}" for i in range(len(X[0][0]["v"]))]
    return [[dict(zip(names, token["v"].tolist(), strict=True)) for token in x] for x in X]


def markov_text(n_sequences: int, length: int, n_labels: int, seed: int) -> Split:
    """Draw labels from a sparse Markov chain, and for each a word from a Zipf vocabulary."""
    random = np.random.default_rng(seed)
    n_tokens = n_sequences * length
    labels = np.cumsum(random.geometric(0.4, n_tokens) - 1) % n_labels
    # Each word serves three labels, so context has to decide.
    words = np.minimum(random.zipf(1.3, n_tokens), 5000) * n_labels
    words += (labels + random.integers(0, min(3, n_labels), n_tokens) // 2 * 2) % n_labels
    words += random.random(n_tokens) < 0.1
    X, y = [], []
    for row, gold in zip(words.reshape(-1, length), labels.reshape(-1, length), strict=True):
        text = ["<s>", *map(str, row), "</s>"]
        X.append(
            [
                {
                    "bias": 1.0,
                    "word": text[t],
                    "class": str(word % n_labels),
                    "suffix": text[t][-2:],
                    "long": len(text[t]) > 3,
                    "before": text[t - 1],
                    "after": text[t + 1],
                    "pair": f"{text[t - 1]}/{text[t]}",
                }
                for t, word in enumerate(row, 1)
            ]
        )
        y.append([f"L{label}" for label in gold])
    return X, y


def growing_text(
    n_tokens: int, n_labels: int = 10, seed: int = 0
) -> Iterator[tuple[list[tuple[str, str]], list[int]]]:
    """Yield sentences of (word, tag) with labels. Words are Zipf: new ones never stop coming."""
    random = np.random.default_rng(seed)
    for _ in range(n_tokens // 20_000):
        labels = np.cumsum(random.geometric(0.4, 20_000) - 1) % n_labels
        words = (
            random.zipf(1.25, 20_000) % 10**12 * n_labels
            + (labels + random.integers(0, 2, 20_000)) % n_labels
        )
        tokens = list(zip(map(str, words.tolist()), map(str, (words % 40).tolist()), strict=True))
        for first in range(0, 20_000, 25):
            yield tokens[first : first + 25], labels[first : first + 25].tolist()


def with_real_values(X: list[Any]) -> list[Any]:
    """Give each feature of `markov_text` a value between 0.5 and 2."""
    values = itertools.cycle(np.random.default_rng(0).uniform(0.5, 2, 10_007).tolist())
    return [
        [{f"{key}={value}": next(values) for key, value in token.items()} for token in x] for x in X
    ]
