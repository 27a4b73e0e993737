"""Synthetic corpora on disk, from 0.2 to 20 million tokens."""

import itertools
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.corpora import CHUNK_TEMPLATE
from bench.memory import AnonymousPeak
from bench.report import Rows
from bench.synthetic import growing_text
from fastcrf import CRF, Corpus


def _seconds_per_evaluation(crf: CRF) -> float:
    first, last = crf.history_[0], crf.history_[-1]
    return (last["seconds"] - first["seconds"]) / (last["evaluations"] - first["evaluations"])


def _build(n_tokens: int, folder: str) -> Corpus:
    for_x, for_y = itertools.tee(growing_text(n_tokens))
    X, y = (tokens for tokens, _ in for_x), (labels for _, labels in for_y)
    return Corpus.build(X, y, Path(folder, "corpus"), n_features=2**20, template=CHUNK_TEMPLATE)


def run(_: Path) -> Rows:
    rows: Rows = {}
    for n_tokens in (200_000, 2_000_000, 20_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows |= fresh.submit(_at_size, n_tokens).result()
    return rows


def _at_size(n_tokens: int) -> Rows:
    title = f"{n_tokens / 1e6:g}M tokens"
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:  # /tmp may be held in memory
        CRF(max_iterations=1).fit(_build(20_000, folder))  # loads the kernels
        with AnonymousPeak() as memory:
            began = time.perf_counter()
            corpus = _build(n_tokens, folder)
            rows = {"making and encoding, s": time.perf_counter() - began}
            crf = CRF(max_iterations=10, n_jobs=2).fit(corpus)
            crf.save(Path(folder, "model"))
        rows["from encoding to a model of 10 iterations, s"] = time.perf_counter() - began
        rows["weights"] = crf.n_weights_
        rows["per token and iteration, ns"] = 1e9 * _seconds_per_evaluation(crf) / n_tokens
        rows["peak anonymous memory, MB"] = memory.megabytes
    return {f"{title}: {name}": value for name, value in rows.items()}
