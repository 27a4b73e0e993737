"""What a search found, in the form of scikit-learn's searches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.train.search.space import Point
from fastcrf.train.search.trials import Trials


class Findings(NamedTuple):
    table: dict[str, Any]  # `cv_results_`: a row per setting, in the order of trying
    best: int  # a row
    measure: str

    @property
    def params(self) -> dict[str, Any]:
        return dict(self.table["params"][self.best])

    @property
    def score(self) -> float:
        return float(self.table["mean_test_score"][self.best])


def findings_of(trials: Trials, finalists: Sequence[Point], measure: str) -> Findings:
    """Tabulate the trials.

    Folds differ in how hard they are. So a dropped setting's mean is taken as the finalists' mean,
    less what it trailed them by on the folds that it ran.
    """
    points, n_folds = list(trials.scores), len(trials.folds)
    scores = np.array([row + [np.nan] * (n_folds - len(row)) for row in trials.scores.values()])
    is_complete = ~np.isnan(scores[:, -1])
    usual = np.mean([trials.scores[point] for point in finalists], axis=0)
    estimates = usual.mean() + np.nanmean(scores - usual, axis=1)
    ceiling = scores[is_complete].mean(axis=1).max()  # which only rounding could pass
    means = np.where(is_complete, scores.mean(axis=1), np.minimum(estimates, ceiling))
    params = list(map(trials.space.params, points))
    table: dict[str, Any] = {"params": params}
    table |= {
        f"param_{name}": np.array([setting[name] for setting in params]) for name in params[0]
    }
    table |= {f"split{k}_test_score": scores[:, k] for k in range(n_folds)}
    table |= {
        "mean_test_score": means,
        "std_test_score": np.nanstd(scores, axis=1),
        "rank_test_score": 1 + np.sum(means > means[:, np.newaxis], axis=1),
    }
    return Findings(table, int(np.argmax(np.where(is_complete, means, -np.inf))), measure)
