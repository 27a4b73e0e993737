"""The budget is given made-up durations, so no test here depends on a clock."""

import numpy as np
import pytest

from fastcrf import CRF
from fastcrf.jit import pool
from fastcrf.jit.cores import usable_cores
from fastcrf.jit.signatures import ELAPSED, LONGEST, TOTAL
from fastcrf.jit.thread_budget import ThreadBudget
from fastcrf.kernels.learn.scatter_gather import gather
from tests.support import tagged_words

CHUNK, TIME_SLICE = 1e-4, 4e-3


def simulate(budget, n_chunks, free_cores, n_loops, now=0.0):
    """Return the time after these loops. With more threads than cores, one is always late."""
    for _ in range(n_loops):
        n_threads = budget.allowed(n_chunks, now)
        elapsed = CHUNK * -(-n_chunks // n_threads) + TIME_SLICE * (n_threads > free_cores)
        now += elapsed
        if n_threads > 1:
            budget.record(n_threads, elapsed, CHUNK * n_chunks, CHUNK, now)
    return now


@pytest.mark.parametrize(("n_chunks", "free_cores"), [(2, 1), (16, 1), (16, 4), (16, 16)])
def test_it_comes_close_to_the_best_fixed_number_of_threads(n_chunks, free_cores):
    best = 20_000 * CHUNK * n_chunks / free_cores
    assert simulate(ThreadBudget(), n_chunks, free_cores, 20_000) < 1.06 * best


def test_the_threads_come_back_when_the_cores_are_free():
    budget = ThreadBudget()
    now = simulate(budget, 16, 1, 5000)
    assert budget.allowed(16, simulate(budget, 16, 16, 2000, now)) == 16


def test_neither_one_hiccup_nor_one_long_chunk_costs_threads():
    budget = ThreadBudget()
    now = simulate(budget, 2, 1, 1, simulate(budget, 2, 2, 500))
    assert budget.allowed(2, now) == 2
    budget.record(16, elapsed=1.0, total=1.1, longest=1.0, now=now)
    assert budget.allowed(16, now) == 16


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_the_loop_times_its_chunks(monkeypatch):
    monkeypatch.setattr(pool, "_budget", ThreadBudget())
    gather(2, np.ones((2, 10**5)), np.arange(10**5), np.zeros(10**5))
    words = pool.launcher(pool._can_share_layer())
    assert 0 < words[LONGEST] < words[TOTAL] <= 2 * words[LONGEST] <= 2 * words[ELAPSED]


def test_fewer_threads_give_the_same_bits(monkeypatch):
    data = tagged_words(2000)
    monkeypatch.setattr(ThreadBudget, "allowed", lambda _, wanted, now: wanted)
    expected = CRF(max_iterations=9).fit(*data).state_features_
    monkeypatch.setattr(ThreadBudget, "allowed", lambda *_: 1)
    assert CRF(max_iterations=9).fit(*data).state_features_ == expected
