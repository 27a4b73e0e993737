"""One fit, from parameters and data to weights: what the estimators and the command line share."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

from fastcrf.core.arrays import starts_of
from fastcrf.core.checks import make_generator
from fastcrf.core.errors import with_context
from fastcrf.features.building import as_corpus
from fastcrf.features.encoded import EncodedCorpus, unwrapped
from fastcrf.features.encoder import check_collection
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.extractors.callables import FeatureFunctions, SegmentFunction
from fastcrf.features.extractors.factory import choose_extractor
from fastcrf.features.labels import encode_labels
from fastcrf.features.nul_names import with_cut_names
from fastcrf.features.sources.coverage import sampled_coverage
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.weights import Weights
from fastcrf.train.checkpoint import Checkpoint, predates_blocks
from fastcrf.train.holdout import Holdout
from fastcrf.train.loop import FitContext, Outcome, train
from fastcrf.train.problem.counts import count_here
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.segments import segment_labels
from fastcrf.train.progress import progress_bar
from fastcrf.train.solvers.contract import CLUSTERS, Record, Resources, record_of
from fastcrf.train.solvers.remote import RemoteData
from fastcrf.train.solvers.table import (
    check_supported,
    make_settings,
    solver_of,
    solvers_that_support,
)
from fastcrf.train.stream import Stream


class Fitter:
    """Made from the estimator's parameters, which it checks before any data is read."""

    def __init__(self, params: Mapping[str, Any]) -> None:
        self.settings, self.n_threads = make_settings(params), thread_count(params.get("n_jobs"))
        self._began = time.perf_counter()
        self._params, features = params, params.get("features")
        self._functions = list(features) if isinstance(features, (list, tuple)) else []
        self._segment_function = params.get("segment_features")
        for function in filter(None, [*self._functions, self._segment_function]):
            if not callable(function):
                raise TypeError(f"features and segment_features take functions, not {function!r}")
            if params.get("n_features") is not None:
                raise ValueError("n_features cannot be used with functions")
        if self._functions and (params.get("template") is not None or self.settings.is_segmented):
            raise ValueError(
                "a list of functions as features goes with CRF alone, and without a template"
            )
        self._extractor = (
            None if self._functions else choose_extractor(features, params.get("template"))
        )
        checkpoint = params.get("checkpoint")
        self._uses_block = not (
            isinstance(checkpoint, (str, os.PathLike)) and predates_blocks(checkpoint)
        )
        self.seed = int(make_generator(params.get("random_state") or 0).integers(2**62))

    def fit(
        self,
        data: tuple[Any, Any],
        dev: tuple[Any, Any] = (None, None),
        sample_weight: Any = None,
        earlier: Weights | None = None,
        check: Callable[[Problem], None] | None = None,
        cluster: RemoteData | None = None,
        report: Callable[[Record], None] | None = None,
    ) -> Outcome:
        """Train on (X, y). `check` may refuse the problem before the work starts.

        `report` gets each iteration's record, in place of the progress bar.
        """
        if cluster is not None and CLUSTERS not in solver_of(self.settings).supports:
            raise ValueError(f"only {solvers_that_support(CLUSTERS)} can train on a cluster")
        with contextlib.ExitStack() as stack:
            if cluster is not None:
                stack.callback(cluster.close)
            here = functools.partial(count_here, n_threads=self.n_threads)
            count = here if cluster is None else cluster.count
            problem = Problem(self.corpus(*data), sample_weight, self.settings, count)
            check_supported(problem)
            self.report_coverage(data[0])
            held_out, checkpoint = self.dev_corpus(*dev, problem.corpus.schema.extractor), None
            holdout = None if held_out is None else Holdout(held_out, problem, self.n_threads)
            if check is not None:
                check(problem)
            if (path := self._params.get("checkpoint")) is not None:
                checkpoint = Checkpoint(
                    path, problem, holdout.corpus if holdout else None, self.seed, self._uses_block
                )

            report = report or stack.enter_context(
                progress_bar(self.settings, bool(self._params.get("verbose")))
            )
            resources = Resources.of(problem, self.n_threads, self.seed, cluster)
            context = FitContext(resources, report, holdout, earlier, checkpoint)
            return train(problem, context)

    def fit_batch(
        self,
        stream: Stream,
        batch: EncodedCorpus,
        sample_weight: Any,
        history: list[Record],
        check: Callable[[Problem], None],
    ) -> tuple[Stream, Record]:
        """Return the stream after one more batch, and the record that follows `history`."""
        number = len(history) + 1

        def check_batch(problem: Problem) -> None:
            check_supported(problem)
            check(problem)

        learnt, result = stream.learn(
            batch, sample_weight, self.settings, check_batch, self.seed, number
        )
        last = history[-1] if history else {"seconds": 0.0, "sequences": 0}
        seconds = last["seconds"] + time.perf_counter() - self._began
        totals = {"sequences": last["sequences"] + len(batch), "seconds": seconds}
        return learnt, record_of(number, result) | totals

    def corpus(self, X: Any, y: Any) -> EncodedCorpus:
        extractor = self._extractor
        if self._functions or self._segment_function:
            if isinstance(unwrapped(X), EncodedCorpus):
                raise ValueError("functions need the sequences themselves, not a Corpus")
            check_collection(y, "y")
            y = [row if row is None else list(row) for row in y]
            extractor = self._calling_extractor([row or [] for row in y])
        n_features = self._params.get("n_features")
        corpus = as_corpus(X, y, n_features, extractor, self.n_threads, self._uses_block)
        return corpus if self._params.get("model_filename") is None else with_cut_names(corpus)

    def report_coverage(self, X: Any) -> None:
        """Warn of a feature source that knows next to none of X's tokens."""
        coverage = sampled_coverage(self._extractor, X)
        if self._params.get("verbose") and sys.stderr is not None:
            sys.stderr.writelines(f"{line}\n" for line in coverage.lines())
        coverage.warn()

    def _calling_extractor(self, y: list[list[Any]]) -> FeatureExtractor:
        """Functions are called per label or per length, so the labels are read first."""
        starts = starts_of(list(map(len, y)))
        labels = encode_labels(y, starts)
        if self._functions:
            return FeatureFunctions(self._functions, labels.classes)
        max_length = segment_labels(labels, starts, self.settings.max_length)[1]
        return SegmentFunction(self._segment_function, max_length, self._extractor)

    def dev_corpus(
        self, X_dev: Any, y_dev: Any, extractor: FeatureExtractor | None
    ) -> EncodedCorpus | None:
        if X_dev is None and y_dev is None:
            return None
        if X_dev is None or (y_dev is None and not isinstance(unwrapped(X_dev), EncodedCorpus)):
            raise ValueError("pass both X_dev and y_dev, or neither")
        try:
            return as_corpus(X_dev, y_dev, None, extractor, self.n_threads, self._uses_block)
        except (TypeError, ValueError) as error:
            raise with_context(error, "X_dev and y_dev") from None
