"""Trains on folds, no more exactly than comparing settings needs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fastcrf.features.encoded import EncodedCorpus
from fastcrf.lattice.weights import Weights
from fastcrf.train.fitter import Fitter
from fastcrf.train.search.folds import Fold
from fastcrf.train.solvers.dual import ascent
from fastcrf.train.solvers.remote import RemoteData

# An encoded corpus has these parameters built in, so a fit on one must not be given them.
WITHOUT_FEATURE_PARAMS = dict.fromkeys(("features", "template", "n_features"))
# Progress, checkpoints and early stopping are for the final fit alone.
_FOLD_PARAMS = {"verbose": False, "checkpoint": None, "early_stopping": False}
_ROUGH_DELTA = 1e-2  # leaves about so much of the loss, which hardly moves a held-out score
_TOKENS_FOR_ROUGH = 10_000  # less is soon fitted exactly


class FoldFitter:
    """Where dual passes alone finish a fit, a cold start is about as quick, and has no bias.

    After any other fit, the fold's next one starts from its weights: the settings are near.
    With `is_exact`, a fit stops as an ordinary one does, so that its score can be reported.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        corpus: EncodedCorpus,
        cluster: RemoteData | None,
        is_exact: bool = False,
    ) -> None:
        self._params = {**params, **WITHOUT_FEATURE_PARAMS, **_FOLD_PARAMS}
        self._corpus, self._cluster = corpus, cluster
        settings = Fitter({**self._params, "c1": None, "c2": None}).settings
        is_rough = (
            settings.stops_on_bound and corpus.starts[-1] >= _TOKENS_FOR_ROUGH and not is_exact
        )
        if is_rough:
            self._params["delta"] = _ROUGH_DELTA
        # Under a limit, warm starts would add up to more iterations than the last fit gets.
        self._may_warm = is_rough and not settings.max_iterations
        self._starts: dict[Fold, Weights | None] = {}

    def __call__(self, setting: Mapping[str, Any], fold: Fold) -> Weights:
        earlier, fitter = self._starts.get(fold), Fitter({**self._params, **setting})
        fitter.settings = replace(fitter.settings, is_trial=True)
        outcome = fitter.fit(
            (self._corpus, None),
            (None, None),
            fold.training_weights,
            earlier,
            cluster=self._cluster,
        )
        before_the_check = [record.get("solver") for record in outcome.history[:-1]]
        is_dual = set(before_the_check) == {ascent.PHASE}
        self._starts[fold] = outcome.weights if self._may_warm and not is_dual else None
        return outcome.weights
