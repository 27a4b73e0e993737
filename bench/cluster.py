"""Two Dask workers on loopback: fitting against two threads, and encoding against one worker."""

import contextlib
import itertools
import os
import signal
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import dask.bag
import numpy as np
from distributed import Client, LocalCluster

from bench.corpora import CHUNK_TEMPLATE
from bench.report import Rows
from bench.synthetic import growing_text
from fastcrf import CRF, Corpus
from fastcrf.cli.main import main
from fastcrf.distributed.cluster import Cluster
from fastcrf.train.checkpoint import Checkpoint, Progress
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.dual import choice
from fastcrf.train.solvers.table import make_settings

_N_TOKENS = 2_000_000
_FILE_TOKENS = 8_000_000  # a file is read several times as fast as Python makes a bag
_FEW_TOKENS = 200_000
_N_PARTITIONS = 10
_N_EVALUATIONS = 15


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def _sentences(seeds: list[int], n_tokens: int) -> Iterator[Any]:
    return growing_text(n_tokens // _N_PARTITIONS, seed=seeds[0])


def _encode_bag(client: Client, n_tokens: int, folder: Path) -> None:
    seeds = dask.bag.range(_N_PARTITIONS, npartitions=_N_PARTITIONS)
    bag = seeds.map_partitions(_sentences, n_tokens)
    Corpus.build(bag, path=folder / "bag", n_features=2**20, template=CHUNK_TEMPLATE, client=client)


def _write_files(folder: Path) -> None:
    (folder / "template").write_text(CHUNK_TEMPLATE)
    sentences = [
        "".join(f"{word} {tag} L{y}\n" for (word, tag), y in zip(*pair, strict=True)) + "\n"
        for pair in growing_text(_N_TOKENS)
    ]
    for n_tokens in (_FEW_TOKENS, _FILE_TOKENS):
        chosen = itertools.islice(
            itertools.cycle(sentences), len(sentences) * n_tokens // _N_TOKENS
        )
        (folder / f"{n_tokens}.txt").write_text("".join(chosen))


def _encode_file(client: Client, n_tokens: int, folder: Path) -> None:
    flags = [f"--template={folder / 'template'}", f"--scheduler={client.scheduler.address}", "-q"]
    files = [str(folder / f"{n_tokens}.txt"), "-o", str(folder / "file")]
    if main(["encode", *files, f"--n-features={2**20}", *flags]):
        raise RuntimeError("fastcrf encode failed")


def _encoding_rows(client: Client, folder: Path) -> Rows:
    _write_files(folder)
    kinds = {
        f"making and encoding a bag of {_N_TOKENS / 1e6:g}M tokens": (_encode_bag, _N_TOKENS),
        f"encoding one file of {_FILE_TOKENS / 1e6:g}M tokens": (_encode_file, _FILE_TOKENS),
    }
    seconds: dict[str, list[float]] = {title: [] for title in kinds}
    for n_workers in (1, 2):
        client.cluster.scale(n_workers)
        client.wait_for_workers(n_workers)
        for title, (encode, n_tokens) in kinds.items():
            encode(client, _FEW_TOKENS, folder)  # loads the kernels
            seconds[title].append(_seconds(encode, client, n_tokens, folder))
    rows = {}
    for title, (one, two) in seconds.items():
        rows[f"{title}: 1 worker, s"], rows[f"{title}: 2 workers, s"] = one, two
        rows[f"{title}: speed on 2 workers over 1"] = one / two
    return rows


def _evaluation_rows(client: Client, corpus: Corpus) -> Rows:
    with contextlib.closing(Cluster(client)) as cluster:
        began = time.perf_counter()
        problem = Problem(corpus, None, make_settings({}), cluster.count)
        there = cluster.objective(problem.plan)
        there(problem.zeros(), problem.zeros())  # which packs
        preparing = time.perf_counter() - began
        here = Likelihood(problem.plan, problem.parts, problem.allocate, 2)
        weights = np.random.default_rng(0).normal(0, 0.1, problem.n_parameters).astype(np.float32)
        gradient = np.empty_like(weights)
        times = [
            [_seconds(objective, weights, gradient) for objective in (here, there)]
            for _ in range(_N_EVALUATIONS)
        ]
    threads, workers = map(statistics.median, zip(*times, strict=True))
    return {
        "weights": len(weights),
        "counting and packing on 2 workers, s": preparing,
        "evaluation on 2 threads, ms": 1e3 * threads,
        "evaluation on 2 workers, ms": 1e3 * workers,
        "evaluation: time on 2 workers over 2 threads": workers / threads,
    }


def _interrupted(crf: CRF, corpus: Corpus, n_iterations: int) -> None:
    """Stop a fit as a kill would, which leaves no time for a last checkpoint."""
    offer = Checkpoint.offer

    def offer_until_killed(checkpoint: Checkpoint, progress: Progress) -> None:
        if len(progress.history) > n_iterations:
            raise InterruptedError
        offer(checkpoint, progress)

    with (
        mock.patch.object(Checkpoint, "offer", offer_until_killed),
        contextlib.suppress(InterruptedError),
    ):
        crf.fit(corpus)


def _fitting_rows(client: Client, corpus: Corpus, checkpoint: Path) -> Rows:
    rows: Rows = {}

    def fit(title: str, data: Corpus, where: Client | None = None, **params: Any) -> float:
        crf = CRF(n_jobs=2, **params)
        rows[f"{title}, s"] = seconds = _seconds(lambda: crf.fit(data, client=where))
        rows[f"{title}, iterations"], rows[f"{title}, loss"] = crf.n_iter_, crf.loss_
        return seconds

    for where in (None, client):  # loads the kernels
        CRF().fit(corpus[:4000], client=where)
    in_memory, on_disk = fit("a fit in memory", corpus[:]), fit("on disk", corpus)
    on_workers = fit("on 2 workers", corpus, client)
    with mock.patch.object(choice, "pays", lambda *_: False):
        fit("on disk by L-BFGS alone", corpus)
    _interrupted(
        CRF(n_jobs=2, checkpoint=checkpoint), corpus, int(0.9 * rows["on disk, iterations"])
    )
    resumed = fit(
        "resumed after a kill at nine tenths of the iterations", corpus, checkpoint=checkpoint
    )
    victim = min(client.run(os.getpid).values())
    threading.Timer(on_workers / 2, os.kill, (victim, signal.SIGKILL)).start()
    fit("on 2 workers, of which one is killed midway", corpus, client)
    return rows | {
        "time on disk over in memory": on_disk / in_memory,
        "time on 2 workers over in memory": on_workers / in_memory,
        "time resumed over the whole": resumed / on_disk,
    }


def run(_: Path) -> Rows:
    options = {
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory(dir=Path.cwd()) as folder,  # /tmp may be held in memory
        LocalCluster(n_workers=1, threads_per_worker=1, local_directory=folder, **options) as local,
        Client(local) as client,
    ):
        rows = _encoding_rows(client, Path(folder))
        corpus = Corpus.open(Path(folder, "bag"))
        training = _evaluation_rows(client, corpus)
        training |= _fitting_rows(client, corpus, Path(folder, "checkpoint"))
    return rows | {f"{_N_TOKENS / 1e6:g}M tokens: {name}": row for name, row in training.items()}
