"""What is benchmarked: data, features and settings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from bench import corpora, synthetic
from bench.corpora import Split


class Workload(NamedTuple):
    load: Callable[[Path, bool], Split]  # (data folder, is it the training part?)
    params: dict[str, Any]
    metric: str = "accuracy"  # or "span F1"
    needs_data: bool = True


def _corpus(train: str, test: str, features: Any, column: int) -> Callable[[Path, bool], Split]:
    return lambda data, training: corpora.featurise(
        data / (train if training else test), features, column
    )


def _synthetic(
    n_sequences: int, length: int, n_labels: int, real: bool = False, **params: Any
) -> Workload:
    def load(_: Path, training: bool) -> Split:
        count = n_sequences if training else max(n_sequences // 4, 1)
        X, y = synthetic.markov_text(count, length, n_labels, seed=training)
        return synthetic.with_real_values(X) if real else X, y

    return Workload(load, {"c2": 1.0, **params}, needs_data=False)


_CONLL2000 = "conll2000/train.txt", "conll2000/test.txt"
_CONLL2002 = "conll2002/esp.train", "conll2002/esp.testb"
_CHUNK = _corpus(*_CONLL2000, corpora.ngram_features, 2)
_ALL_STATES = {"all_possible_states": True, "all_possible_transitions": True, "max_iterations": 20}
_ELASTIC_NET = {"c1": 0.1, "c2": 0.1, "max_iterations": 100, "all_possible_transitions": True}

_MARGIN_TRAINERS: dict[str, dict[str, Any]] = {
    "ap": {"algorithm": "ap"},
    **{f"pa{kind}": {"algorithm": "pa", "pa_type": kind} for kind in range(3)},
    "arow": {"algorithm": "arow"},
}


def _with_vectors(data: Path, training: bool) -> Split:
    """Chunking from 100 numbers per token. A negative min_freq makes CRFsuite keep all."""
    X, y = corpora.featurise(data / _CONLL2000[not training], synthetic.vector_features, 2)
    return X[:4000], y[:4000]


WORKLOADS = {
    "chunk": Workload(_CHUNK, {"c2": 1.0}, "span F1"),
    "pos": Workload(_corpus(*_CONLL2000, corpora.spelling_features, 1), {"c2": 1.0}),
    "ner": Workload(_corpus(*_CONLL2002, corpora.tagged_features, 2), _ELASTIC_NET, "span F1"),
    "ner-l2": Workload(_corpus(*_CONLL2002, corpora.tagged_features, 2), {"c2": 1.0}, "span F1"),
    "chunk-l2sgd": Workload(_CHUNK, {"algorithm": "l2sgd", "max_iterations": 30}, "span F1"),
    **{
        f"chunk-{name}": Workload(_CHUNK, {"max_iterations": 30, **params}, "span F1")
        for name, params in _MARGIN_TRAINERS.items()
    },
    "vectors": Workload(_with_vectors, {"c2": 1.0, "max_iterations": 10, "min_freq": -1e9}),
    "chunk-all-states": Workload(_CHUNK, _ALL_STATES, "span F1"),
    "synthetic": _synthetic(4000, 25, 12),
    # Shapes that could hide a cliff.
    "2-labels": _synthetic(4000, 25, 2, max_iterations=30),
    "300-labels": _synthetic(400, 25, 300, max_iterations=10),
    "3-token-sequences": _synthetic(100_000, 3, 12, max_iterations=15),
    "10-long-sequences": _synthetic(10, 30_000, 12, max_iterations=15),
    "real-values": _synthetic(4000, 25, 12, real=True, max_iterations=30),
    "50-sentences": _synthetic(50, 25, 12),
}
MAIN = ["chunk", "pos", "ner"]


def held_out_score(metric: str, gold: list[list[str]], predicted: Any) -> float:
    from seqeval.metrics import accuracy_score, f1_score

    score = f1_score if metric == "span F1" else accuracy_score
    return float(score(gold, [list(labels) for labels in predicted]))
