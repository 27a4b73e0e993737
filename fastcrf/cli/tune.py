"""`fastcrf train --tune`: searches for the settings with the best held-out score."""

import json
import shlex
import sys
from collections.abc import Callable, Mapping
from typing import Any

from fastcrf.cli import output
from fastcrf.cli.pieces import FileCorpus
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.train.problem.problem import Problem
from fastcrf.train.search.search import Search
from fastcrf.train.solvers.remote import RemoteData


def chosen_settings(
    params: Mapping[str, Any],
    data: FileCorpus,
    dev: EncodedCorpus | None,
    check: Callable[[Problem], None],
    cluster: RemoteData | None,
) -> dict[str, Any]:
    """Search, and print the best settings as the flags that would give the same model.

    `check` sees the whole problem first, so that its refusals and warnings do not wait.
    """
    search = Search(params)
    check(Problem(data.corpus, data.weights, search.fitter.settings))
    found = search.run(data.corpus, data.weights, dev, cluster=cluster)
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
    output.write(" ".join(map(str, flags)) + "\n")
    return found.params
