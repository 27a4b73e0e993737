"""Passes of dual ascent by the number of one-thread workers, simulated in one process.

Each simulated worker keeps the partitions that a cluster would give it. Only passes are counted.
"""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from bench.corpora import CHUNK_TEMPLATE
from bench.report import Rows
from bench.synthetic import growing_text
from bench.workloads import WORKLOADS
from fastcrf import CRF, Corpus
from fastcrf.distributed.partitions import assign, cut_partitions, interleaved
from fastcrf.train.problem.counts import run_sums
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import in_memory
from fastcrf.train.solvers.contract import Resources, penalised_loss
from fastcrf.train.solvers.dual import ascent, choice, packing, variables
from fastcrf.train.solvers.dual.weights import condition_estimates
from fastcrf.train.solvers.table import make_settings

_TOLERANCES, _MOST_PASSES = (1e-2, 1e-4), 150  # above the optimum, in shares of it


def new_ascent(problem: Problem, n_copies: int) -> ascent.DualAscent:
    plan, parts = problem.plan, problem.parts
    conditions = condition_estimates(problem, run_sums(parts, problem.shape.n_columns))
    sequences = packing.packed_sequences(plan, parts, in_memory, in_memory)
    own = variables.DualVariables(plan, sequences, conditions, n_copies, n_copies)
    return ascent.DualAscent(problem, own)


def _sequences_by_worker(problem: Problem, n_workers: int) -> list[Any]:
    partitions = interleaved(cut_partitions(problem.parts, n_workers), n_workers)
    sequences = [
        np.concatenate([p.first + np.arange(len(p.tokens.sequence_starts) - 1) for p in partition])
        for partition in partitions
    ]
    assignments = assign(len(partitions), {}, dict.fromkeys(map(str, range(n_workers)), 1))
    return [np.concatenate([sequences[k] for k in own]) for own in assignments.values()]


def _losses_by_pass(problem: Problem, n_workers: int, target: float) -> list[float]:
    held = _sequences_by_worker(problem, n_workers)

    def orders(_: Any, counts: Any, __: int, random: np.random.Generator) -> list[Any]:
        return [random.permutation(np.repeat(own, counts[own])) for own in held]

    resources, losses = Resources.of(problem, 2, 0), []
    with (
        mock.patch.object(packing, "_BLOCK_TOKENS", 1 << 60),  # keeps the sequences' numbers
        mock.patch.object(variables, "visiting_orders", orders),
        mock.patch.object(variables.DualVariables, "is_split", True),
        mock.patch.object(choice, "chunk_count", lambda *_: n_workers),
        mock.patch.object(ascent, "_has_slowed", lambda *_: False),
    ):
        for result in ascent.DualPhase(problem, None, resources).run():
            losses.append(penalised_loss(result.weights, problem.settings, resources))
            if losses[-1] <= target or len(losses) == _MOST_PASSES:
                break
    return losses


def _rows(corpus: Corpus) -> dict[str, Rows]:
    """Return the count that first came within each tolerance, which is NaN if none did."""
    problem, optimum = Problem(corpus, None, make_settings({})), CRF().fit(corpus).loss_
    with mock.patch.object(choice, "pays", lambda *_: False):
        curves = {"L-BFGS iterations": [record["loss"] for record in CRF().fit(corpus).history_]}
    for n_workers in (2, 8, 32, 128):
        target = optimum * (1 + min(_TOLERANCES))
        curves[f"passes on {n_workers}"] = _losses_by_pass(problem, n_workers, target)
    return {
        f"to {tolerance:g}": {
            name: next(
                (k for k, x in enumerate(losses, 1) if x <= optimum * (1 + tolerance)), np.nan
            )
            for name, losses in curves.items()
        }
        for tolerance in _TOLERANCES
    }


def run(data: Path) -> dict[str, Rows]:
    X, y = zip(*growing_text(1_000_000), strict=True)
    corpora = {
        "ner, c2=1": Corpus.build(*WORKLOADS["ner"].load(data, True)),
        "1M synthetic tokens": Corpus.build(X, y, n_features=2**17, template=CHUNK_TEMPLATE),
    }
    return {
        f"{name}, {tolerance}": rows
        for name, corpus in corpora.items()
        for tolerance, rows in _rows(corpus).items()
    }
