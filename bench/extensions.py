"""Edge features, n-best, order 2 and segments, beside the plain model."""

from pathlib import Path
from typing import Any

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS, held_out_score
from fastcrf import CRF, Corpus, SemiCRF


def run(data: Path) -> Rows:
    rows: Rows = {}
    for name in ("chunk", "ner"):
        workload = WORKLOADS[name]
        (X, y), (X_test, y_test) = (workload.load(data, part) for part in (True, False))
        models: dict[str, Any] = {"plain": CRF(), "order 2": CRF(order=2), "SemiCRF": SemiCRF()}
        if name == "chunk":
            models["edge features on the POS tag"] = CRF(edge_features=["U09:"])
        for title, model in models.items():
            model.set_params(**workload.params | {"max_iterations": 1}).fit(X, y)  # compiles
            model.set_params(**{"max_iterations": None} | workload.params)
            took = rows[f"`{name}`, {title}: fit, s"] = seconds(lambda m=model, d=(X, y): m.fit(*d))
            if title != "plain":
                plain = rows[f"`{name}`, plain: fit, s"]
                rows[f"`{name}`, {title}: fit over the plain one"] = took / plain
            last = model.history_[-1]
            rows[f"`{name}`, {title}: per evaluation, ms"] = (
                1e3 * last["seconds"] / last["evaluations"]
            )
            rows[f"`{name}`, {title}: span F1"] = held_out_score(
                "span F1", y_test, model.predict(X_test)
            )
        if name == "chunk":
            rows |= _nbest(models["plain"], X_test)
    return rows


def _nbest(crf: CRF, X: Any) -> Rows:
    def ratio(given: Any) -> float:
        return seconds(lambda: crf.predict_nbest(given, 10), 5) / seconds(
            lambda: crf.predict(given), 5
        )

    return {
        "`chunk`: time of 10-best over that of Viterbi": ratio(X),
        "`chunk`: the same on a hashed corpus": ratio(Corpus.build(X)),
    }
