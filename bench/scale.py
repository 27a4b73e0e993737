"""Synthetic corpora on disk, from 0.2 to 20 million tokens."""

import itertools
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.corpora import CHUNK_TEMPLATE
from bench.measure import seconds
from bench.memory import AnonymousPeak
from bench.report import Rows
from bench.synthetic import growing_text
from fastcrf import CRF, Corpus


def _seconds_per_pass(crf: CRF) -> float:
    first, *_, last = (record for record in crf.history_ if record["solver"] == "dual")
    return (last["seconds"] - first["seconds"]) / (last["iteration"] - first["iteration"])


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
        CRF().fit(_build(60_000, folder))  # loads the kernels
        with AnonymousPeak() as memory:
            began = time.perf_counter()
            corpus = _build(n_tokens, folder)
            rows = {"making and encoding, s": time.perf_counter() - began}
            crf = CRF(n_jobs=2)
            rows["the whole fit, s"] = seconds(lambda: crf.fit(corpus))
            crf.save(Path(folder, "model"))
        rows["iterations"] = crf.n_iter_
        rows["weights"] = crf.n_weights_
        rows["per token and pass, ns"] = 1e9 * _seconds_per_pass(crf) / n_tokens
        rows["peak anonymous memory, MB"] = memory.megabytes
    return {f"{title}: {name}": value for name, value in rows.items()}
