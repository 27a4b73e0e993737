"""Two Dask workers on loopback: evaluating against two threads, and encoding against one worker."""

import contextlib
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.bag
import numpy as np
from distributed import Client, LocalCluster

from bench.corpora import CHUNK_TEMPLATE
from bench.report import Rows
from bench.synthetic import growing_text
from fastcrf import Corpus
from fastcrf.train.objective.cluster import Cluster
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import make_settings

_N_TOKENS = 2_000_000
_N_EVALUATIONS = 15


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def _encode(client: Client, n_tokens: int, path: Path) -> None:
    seeds = dask.bag.range(10, npartitions=10)
    bag = seeds.map_partitions(lambda own: growing_text(n_tokens // 10, seed=min(own)))
    Corpus.build(bag, path=path, n_features=2**20, template=CHUNK_TEMPLATE, client=client)


def _evaluation_rows(client: Client, corpus: Corpus) -> Rows:
    with contextlib.closing(Cluster(client)) as cluster:
        began = time.perf_counter()
        problem = Problem(corpus, None, make_settings({}), cluster.count)
        there = cluster.objective(problem.plan)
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
        path, seconds = Path(folder, "corpus"), []
        for n_workers in (1, 2):
            local.scale(n_workers)
            client.wait_for_workers(n_workers)
            _encode(client, 200_000, path)  # loads the kernels
            seconds.append(_seconds(_encode, client, _N_TOKENS, path))
        rows = {
            "making and encoding on 1 worker, s": seconds[0],
            "making and encoding on 2 workers, s": seconds[1],
            "encoding: speed on 2 workers over 1": seconds[0] / seconds[1],
        }
        rows |= _evaluation_rows(client, Corpus.open(path))
    return {f"{_N_TOKENS / 1e6:g}M tokens: {name}": value for name, value in rows.items()}
