"""Seeded synthetic corpora and settings that vary in all that a solver is sensitive to."""

from typing import Any, NamedTuple

import numpy as np

_PENALTIES = [(0, 1), (0, 0.05), (0.1, 0.1), (0.1, 0.01), (1, 1e-3), (0.4, 0), (0.5, 5e-5)]
# Keeps CRFsuite to about ten seconds: its time goes as tokens x (labels + 10)^2.
_MOST_WORK = 8e7


class Kind(NamedTuple):
    """How a corpus is drawn."""

    n_tokens: int
    n_labels: int
    run: float  # the tokens that a label lasts, on average
    length: int  # of a sequence, on average
    n_words: int
    n_names: int  # words per token
    signal: float  # the chance that a word depends on its label
    label_noise: float
    skew: float  # label k has a share that goes as (k + 1)^-skew
    has_grammar: bool  # a label is mostly followed by one of the next few
    n_values: int  # real numbers per token
    is_sorted: bool  # the sequences are in the order of their first labels


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_kind(random: np.random.Generator, n_tokens: int | None = None) -> Kind:
    """Draw a kind of data. Given `n_tokens`, it has only as many labels as CRFsuite can afford."""
    most_labels = 250 if n_tokens is None else min((_MOST_WORK / n_tokens) ** 0.5, 250)
    n_labels = round(_log_uniform(random, 2, most_labels))
    affordable = np.clip(_MOST_WORK / (n_labels + 10) ** 2, 4000, 60_000)
    n_tokens = n_tokens or round(_log_uniform(random, 2500, affordable))
    return Kind(
        n_tokens=n_tokens,
        n_labels=n_labels,
        run=_log_uniform(random, 1, 300) if random.random() < 0.7 else 1.0,
        length=round(_log_uniform(random, 3, min(400, n_tokens / 30))),
        n_words=round(_log_uniform(random, 30, 30_000)),
        n_names=int(random.integers(1, 9)),
        signal=random.uniform(0.05, 0.98),
        label_noise=float(random.choice([0, 0, 0, 0.02, 0.1, 0.5])),
        skew=float(random.choice([0, 0, 1, 2])),
        has_grammar=random.random() < 0.3,
        n_values=int(random.choice([0, 0, 0, 1, 4, 16])),
        is_sorted=random.random() < 0.15,
    )


def draw_settings(random: np.random.Generator) -> dict[str, Any]:
    """Draw settings that both libraries take: ones that people copy, or any penalties."""
    c1, c2 = _PENALTIES[random.integers(len(_PENALTIES))]
    if random.random() < 0.3:
        c1, c2 = _log_uniform(random, 0.01, 5), _log_uniform(random, 1e-4, 5)
    return {
        "c1": c1,
        "c2": c2,
        "max_iterations": int(random.choice([20, 50, 100, random.integers(20, 101)])),
        "all_possible_transitions": random.random() < 0.4,
    }


def _labels(random: np.random.Generator, kind: Kind) -> Any:
    shares = np.arange(1.0, kind.n_labels + 1) ** -kind.skew
    of_runs = random.choice(kind.n_labels, kind.n_tokens + 1, p=shares / shares.sum())
    if kind.has_grammar:
        of_runs = np.cumsum(random.geometric(0.6, len(of_runs))) % kind.n_labels
    return of_runs[np.cumsum(random.random(kind.n_tokens) < 1 / kind.run)]


def _values(random: np.random.Generator, kind: Kind, labels: Any) -> Any:
    """Correlated columns of unlike sizes. CRFsuite would drop those with a negative sum."""
    means = random.uniform(0, 3 * kind.signal, (kind.n_labels, kind.n_values))
    shared = random.uniform(0, 2) * random.normal(size=(kind.n_tokens, 1))
    values = means[labels] + shared + random.normal(size=(kind.n_tokens, kind.n_values))
    return np.abs(values + random.choice([0, 3])) * 10 ** random.uniform(-1, 1, kind.n_values)


def draw_corpus(random: np.random.Generator, kind: Kind):
    labels, shape = _labels(random, kind), (kind.n_tokens, kind.n_names)
    frequencies = 1 / np.arange(1, kind.n_words + 1)
    words = random.choice(kind.n_words, shape, p=frequencies / frequencies.sum())
    shifts = random.integers(kind.n_words, size=kind.n_labels)[labels, np.newaxis]
    words = (words + shifts * (random.random(shape) < kind.signal)) % kind.n_words
    names = np.column_stack((words, np.roll(words[:, 0], 1), words[:, 0] % 23)).tolist()
    tokens = [
        {"bias": 1.0}
        | {f"name{k}={name}": 1.0 for k, name in enumerate(own)}
        | {f"value{k}": value for k, value in enumerate(values)}
        for own, values in zip(names, _values(random, kind, labels).tolist(), strict=True)
    ]
    is_wrong = random.random(kind.n_tokens) < kind.label_noise
    labels = np.where(is_wrong, random.integers(kind.n_labels, size=kind.n_tokens), labels)
    lengths = random.integers(kind.length // 2, 3 * kind.length // 2, kind.n_tokens, endpoint=True)
    cuts = [0, *(cut for cut in lengths.cumsum().tolist() if cut < kind.n_tokens), kind.n_tokens]
    spans = list(map(slice, cuts, cuts[1:]))
    if kind.is_sorted:
        spans.sort(key=lambda span: labels[span.start])
    return [tokens[span] for span in spans], [labels[span].astype(str).tolist() for span in spans]
