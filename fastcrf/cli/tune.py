"""`fastcrf train --tune` and `--cv`: choose and score settings on held-out data."""

import json
import shlex
import statistics
import sys
from collections.abc import Callable, Mapping
from typing import Any

from fastcrf.cli import output
from fastcrf.features.labels import sequence_weights
from fastcrf.io.data.hashing import FileCorpus
from fastcrf.train.fitter import Fitter
from fastcrf.train.problem.problem import Problem
from fastcrf.train.search.fold_fitter import FoldFitter
from fastcrf.train.search.folds import by_document, cross_validation_folds
from fastcrf.train.search.measures import built_in_measure
from fastcrf.train.search.search import Search
from fastcrf.train.solvers.remote import RemoteData


def show_cross_validation(
    params: Mapping[str, Any],
    data: FileCorpus,
    check: Callable[[Problem], None],
    cluster: RemoteData | None,
) -> None:
    """Print the mean score of these settings over contiguous folds."""
    corpus, fitter = data.corpus, Fitter(params)
    check(Problem(corpus, data.weights, fitter.settings))
    weights = sequence_weights(data.weights, len(corpus))
    assert corpus.schema.labels is not None
    measure = built_in_measure(None, corpus.schema.labels.classes, fitter.n_threads)
    fit = FoldFitter(params, corpus, cluster, is_exact=True)
    folds = cross_validation_folds(
        corpus, weights, params["cv"], by_document(data.documents, params["cv"]), data.annotated
    )
    scores = [measure.score(fit({}, fold), fold) for fold in folds]
    output.write(
        f"{measure.name} {statistics.mean(scores):.4f} over {len(scores)} folds, "
        f"from {min(scores):.4f} to {max(scores):.4f}\n"
    )


def chosen_settings(
    params: Mapping[str, Any],
    data: FileCorpus,
    dev: FileCorpus | None,
    check: Callable[[Problem], None],
    cluster: RemoteData | None,
) -> dict[str, Any]:
    """Search, and print the best settings as the flags that would give the same model.

    `check` sees the whole problem first, so that its refusals and warnings do not wait.
    """
    search = Search(params)
    check(Problem(data.corpus, data.weights, search.fitter.settings))
    groups = None if dev else by_document(data.documents, params["cv"])
    held_out, annotated = dev.corpus if dev else None, (dev or data).annotated
    found = search.run(data.corpus, data.weights, held_out, groups, cluster, annotated)
    if params["verbose"]:
        scores = found.table["mean_test_score"]
        print(
            f"Tried {len(scores)} settings. Held-out {found.measure} went from {scores[0]:.4f} "
            f"to {found.score:.4f}, with:",
            file=sys.stderr,
        )
    flags = (
        f"--{name.replace('_', '-')} {shlex.quote(json.dumps(value, ensure_ascii=False))}"
        for name, value in found.params.items()
        if value is not None
    )
    output.write(" ".join(flags) + "\n")
    return found.params
