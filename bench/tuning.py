"""`CRFCV` against the random search that sklearn-crfsuite's users run, and against one fit of it.

The random search is fitted by fastcrf on a hashed corpus, as CRFsuite would take an hour.
"""

from pathlib import Path
from typing import Any

import sklearn_crfsuite
from scipy.stats import expon
from sklearn.model_selection import RandomizedSearchCV

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS, held_out_score
from fastcrf import CRF, CRFCV, Corpus, scorers

_PENALTIES = {"c1": expon(scale=0.5), "c2": expon(scale=0.05)}  # as in sklearn-crfsuite's tutorial


def run(data: Path) -> dict[str, Rows]:
    workload = WORKLOADS["ner"]
    (X, y), (X_test, y_test) = workload.load(data, True), workload.load(data, False)
    others = {name: value for name, value in workload.params.items() if name not in _PENALTIES}
    CRF(**workload.params).fit(X[:1000], y[:1000]).predict(X_test)  # loads the kernels

    def column(estimator: Any, inputs: Any) -> Rows:
        elapsed = seconds(lambda: estimator.fit(inputs, y))
        chosen = getattr(estimator, "best_params_", workload.params)
        return {
            "whole fit, s": elapsed,
            "settings tried": len(getattr(estimator, "cv_results_", {"params": [0]})["params"]),
            "c1": chosen["c1"],
            "c2": chosen["c2"],
            "class weight of O": (chosen.get("class_weight") or {"O": 1.0})["O"],
            "test span F1": held_out_score(workload.metric, y_test, estimator.predict(X_test)),
        }

    random_search = RandomizedSearchCV(
        CRF(n_jobs=1, **others),
        _PENALTIES,
        n_iter=50,
        cv=3,
        scoring=scorers.span_f1,
        random_state=0,
        n_jobs=-1,
    )
    return {
        "CRFCV": column(CRFCV(**others), X),
        "random search, 50 x 3 fits by fastcrf": column(random_search, Corpus.build(X)),
        "one fit by sklearn-crfsuite": column(sklearn_crfsuite.CRF(**workload.params), X),
    }
