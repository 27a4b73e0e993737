"""One search, from parameters and data to findings: what `CRFCV` and the command line share."""

import sys
from collections.abc import Mapping
from typing import Any

from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import sequence_weights
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.train.fitter import Fitter
from fastcrf.train.problem.class_weight import label_offsets
from fastcrf.train.search.fold_fitter import FoldFitter
from fastcrf.train.search.folds import Annotated, cross_validation_folds, dev_fold
from fastcrf.train.search.measures import Measure, built_in_measure
from fastcrf.train.search.results import Findings, findings_of
from fastcrf.train.search.space import Point, penalty_grid, search_space
from fastcrf.train.search.strategy import explore
from fastcrf.train.search.trials import Trials
from fastcrf.train.solvers.remote import RemoteData
from fastcrf.train.solvers.table import SOLVERS


class Search:
    """Made from `CRFCV`'s parameters, which it checks before any data is read."""

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._params = {**params, **penalty_grid(params)}
        self.fitter = Fitter({**params, "c1": None, "c2": None})
        tunable = [name for name, solver in SOLVERS.items() if "c2" in solver.parameters]
        if (algorithm := self.fitter.settings.algorithm) not in tunable:
            raise ValueError(f"{algorithm} has no penalties to tune; use {' or '.join(tunable)}")

    def run(
        self,
        corpus: EncodedCorpus,
        sample_weight: Any = None,
        dev: EncodedCorpus | None = None,
        groups: Any = None,
        cluster: RemoteData | None = None,
        annotated: Annotated | None = None,
    ) -> Findings:
        """Search on `dev`, or else by cross-validation. "scoring" may be a `Measure`.

        `annotated` is of the data that is scored.
        """
        params, labels = self._params, corpus.labels
        if labels is None or not labels.classes:
            raise ValueError("tuning needs labelled data: pass y, or a corpus built with y")
        # These two refuse labels that the data lacks. A fold may lack some, and checks none.
        label_offsets(params.get("class_weight"), labels)
        fixed_scores(None, params.get("initial"), labels.classes)
        measure, space = params.get("scoring"), search_space(params, labels.classes)
        if not isinstance(measure, Measure):
            measure = built_in_measure(measure, labels.classes, self.fitter.n_threads)
        weights = sequence_weights(sample_weight, len(corpus))
        if dev is None:
            folds = cross_validation_folds(corpus, weights, params.get("cv"), groups, annotated)
        elif params.get("cv") is None and groups is None:
            folds = [dev_fold(corpus, weights, dev, annotated)]
        else:
            raise ValueError("X_dev takes the place of cv and groups; pass it or them")

        def report(point: Point, n_folds: int, score: float) -> None:
            if params.get("verbose") and sys.stderr is not None:
                where = "held out" if dev is not None else f"on {n_folds} of {len(folds)} folds"
                line = f"tuning: {space.describe(point)}  {measure.name} {score:.4f} {where}"
                print(line, file=sys.stderr, flush=True)

        trials = Trials(space, folds, FoldFitter(params, corpus, cluster), measure, report)
        return findings_of(trials, explore(trials), measure.name)
