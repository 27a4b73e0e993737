"""How soon `lbfgs` reaches, on `ner`, the loss that CRFsuite has after its 100 iterations."""

from pathlib import Path

import sklearn_crfsuite

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS, held_out_score
from fastcrf import CRF, Corpus


def run(data: Path) -> Rows:
    workload = WORKLOADS["ner"]
    (X, y), (X_test, y_test) = workload.load(data, True), workload.load(data, False)
    peer = sklearn_crfsuite.CRF(**workload.params)
    peer_seconds = seconds(lambda: peer.fit(X, y))
    target, corpus = peer.training_log_.last_iteration["loss"], Corpus.build(X, y)

    def model(limit: int | None) -> CRF:
        return CRF(**workload.params | {"max_iterations": limit, "n_jobs": 2})

    too_few, enough = 0, workload.params["max_iterations"]
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        is_enough = model(middle).fit(corpus).loss_ <= target
        too_few, enough = (too_few, middle) if is_enough else (middle, enough)

    rows = {
        "CRFsuite: fit, s": peer_seconds,
        "CRFsuite: loss": target,
        "CRFsuite: span F1": held_out_score(workload.metric, y_test, peer.predict(X_test)),
    }
    for name, crf in ("to that loss", model(enough)), ("to its own stop", model(None)):
        own_seconds = seconds(lambda crf=crf: crf.fit(X, y), 3)
        rows |= {
            f"{name}: iterations": crf.n_iter_,
            f"{name}: loss": crf.loss_,
            f"{name}: span F1": held_out_score(workload.metric, y_test, crf.predict(X_test)),
            f"{name}: fit, s": own_seconds,
            f"{name}: ratio": peer_seconds / own_seconds,
        }
    return rows
