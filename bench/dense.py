"""Synthetic vectors of 768 correlated numbers, and small DataFrames, beside NumPy's product."""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from bench.measure import seconds
from bench.memory import PeakMemory
from bench.report import Rows
from fastcrf import CRF, Corpus
from fastcrf.train.solvers.lbfgs import whitening

_N_LABELS = 13


def _sequences(n_tokens: int, width: int, length: int) -> tuple[Any, list[Any], list[Any]]:
    """Return a table whose columns mix 40 signals and have offsets, cut and with labels."""
    random = np.random.default_rng(0)
    labels = random.integers(_N_LABELS, size=n_tokens)[np.cumsum(random.random(n_tokens) < 0.4)]
    signals = random.normal(random.normal(0, 0.3, (_N_LABELS, 40))[labels])
    table = signals @ random.normal(0, 0.16, (40, width)) + random.normal(0, 3, width)
    table = random.normal(table, 0.3).astype(np.float32)
    return table, list(table.reshape(-1, length, width)), labels.reshape(-1, length).tolist()


def _wide() -> Rows:
    table, X, y = _sequences(60_000, 768, 25)
    CRF(max_iterations=2).fit(X[:200], y[:200])
    crf, memory = CRF(), PeakMemory()
    rows = {"fit, s": seconds(lambda: crf.fit(X, y)), "iterations": crf.n_iter_}
    rows["memory of the fit, in inputs"] = (memory.megabytes() or np.nan) * 1e6 / table.nbytes
    with mock.patch.object(whitening, "_MOST_COLUMNS", 0):
        rows["the fit without whitening, s"] = seconds(lambda: CRF().fit(X, y))

    dicts = [[{"v": row} for row in x] for x in X]
    of_dicts, corpus = CRF(max_iterations=5).fit(dicts, y), Corpus.build(X)
    times = {
        "matrices": seconds(lambda: crf.predict(X), 9),
        "vectors in dicts": seconds(lambda: of_dicts.predict(dicts), 9),
        "a `Corpus`": seconds(lambda: crf.predict(corpus), 9),
    }
    weights = np.ones((768, _N_LABELS), np.float32)
    product = seconds(lambda: table @ weights, 9)  # last, since its threads linger
    rows["NumPy's product, ms"] = 1e3 * product
    return rows | {f"`predict` on {form}, in products": t / product for form, t in times.items()}


def _frames() -> Rows:
    _, X, y = _sequences(50_000, 8, 50)
    frames = [pd.DataFrame(x).add_prefix("column ") for x in X]
    mixed = [frame.astype({"column 0": np.float64}) for frame in frames]
    of_arrays, of_frames = (CRF(max_iterations=19).fit(given, y) for given in (X, frames))
    arrays = seconds(lambda: of_arrays.predict(X), 15)
    return {
        "`predict` on 1,000 arrays of 50 x 8, ms": 1e3 * arrays,
        "on DataFrames: ratio": seconds(lambda: of_frames.predict(frames), 15) / arrays,
        "on those of two dtypes: ratio": seconds(lambda: of_frames.predict(mixed), 15) / arrays,
    }


def run(_: Path) -> Rows:
    return _frames() | _wide()
