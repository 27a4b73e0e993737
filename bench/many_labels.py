"""Finnish morphology: 876 labels on 18,000 tokens."""

from pathlib import Path
from typing import Any

import sklearn_crfsuite

from bench.measure import seconds
from bench.memory import PeakMemory
from bench.report import Rows
from fastcrf import CRF, read

_PARAMS = {"c2": 0.1}
_WITH_PARTS = {"c2": 0.3, "label_parts": "|"}


def _features(words: list[str]) -> list[dict[str, Any]]:
    lower, tokens = ["<s>", *(word.lower() for word in words), "</s>"], []
    for t, word in enumerate(lower[1:-1], 1):
        token = {"bias": 1.0, "word": word, "title": words[t - 1].istitle()}
        for n in range(1, 5):
            token |= {f"prefix{n}": word[:n], f"suffix{n}": word[-n:]}
        for side in (-1, 1):
            token |= {f"{side}:word": lower[t + side], f"{side}:suffix2": lower[t + side][-2:]}
        tokens.append(token)
    return tokens


def _sentences(data: Path, part: str) -> Any:
    path = data / f"ud-finnish/fi_tdt-ud-{part}.conllu"
    return read(path, columns=["FORM"], label_column="UPOS,FEATS")


def _evaluation(crf: CRF, X: Any, y: Any) -> Rows:
    """Time a loss and gradient with the optimiser's work on it. CRFsuite stops after a few."""
    peer = sklearn_crfsuite.CRF(**_PARAMS, max_iterations=3).fit(X, y)
    later = peer.training_log_.iterations[1:]  # the first also has the gradient at 0
    theirs = sum(step["time"] for step in later) / sum(step["linesearch_trials"] for step in later)
    ours = crf.history_[-1]["seconds"] / crf.history_[-1]["evaluations"]
    return {
        "CRFsuite: an evaluation, ms": 1e3 * theirs,
        "an evaluation, ms": 1e3 * ours,
        "an evaluation: ratio": theirs / ours,
    }


def run(data: Path) -> Rows:
    (words, y), (test_words, y_test) = _sentences(data, "dev"), _sentences(data, "test")
    X, X_test = list(map(_features, words)), list(map(_features, test_words))
    CRF(**_PARAMS, max_iterations=2).fit(X, y).predict_proba(X[:9])  # compiles

    crf, memory = CRF(**_PARAMS, n_jobs=2), PeakMemory()
    rows = {"fit, s": seconds(lambda: crf.fit(X, y)), "memory of the fit, MB": memory.megabytes()}
    rows |= {"iterations": crf.n_iter_, "loss": crf.loss_, "accuracy": crf.score(X_test, y_test)}
    rows["`predict`, ms"] = 1e3 * seconds(lambda: crf.predict(X_test), 5)
    rows["`predict_proba`, ms"] = 1e3 * seconds(lambda: crf.predict_proba(X_test), 5)
    for title, params, (train, test) in (
        ("label parts", _WITH_PARTS, (X, X_test)),
        ("built-in features", {"features": "text"}, (words, test_words)),
        ("built-in features, label parts", {"features": "text"} | _WITH_PARTS, (words, test_words)),
    ):
        other = CRF(**_PARAMS | params, n_jobs=2)
        rows[f"{title}: fit, s"] = seconds(lambda m=other, given=train: m.fit(given, y))
        rows[f"{title}: accuracy"] = other.score(test, y_test)
    return rows | _evaluation(crf, X, y)
