"""Where dual ascent pays, on how many threads, and where its variables are kept.

Every choice follows from the data, the settings and the thread counts, never from the clock.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np

from fastcrf.core.scratch import on_disk
from fastcrf.lattice import long_lattice
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import Allocator
from fastcrf.train.solvers.contract import LEAST_PROMISED_LIMIT, Resources
from fastcrf.train.solvers.dual.packing import has_windows
from fastcrf.train.solvers.lbfgs.whitening import whitened_columns

_LEAST_TOKENS = 3000  # less is fitted in a few hundredths of a second anyway
_LEAST_SEQUENCES = 40  # of equal length. With fewer, a step on one is hardly stochastic
_LEAST_WEIGHTS = 256  # without L1, L-BFGS settles fewer in some 30 iterations
_MANY_NUMBERS = 32  # per token
_DEAREST_PASS = 8  # in evaluations of the loss and gradient, for a small corpus or under a limit
_STEPS_PER_SCORE = 40  # transitions that cost an evaluation as much as one emission score does
_SCORES_PER_THREAD = 160_000  # tokens x padded labels
# Copies of the weights: in one process, and on a cluster that has fewer workers than that.
_MOST_CHUNKS, _MOST_COPIES = 4, 128
_LEAST_MEMORY = 2e9  # of a worker. Dask might stop one with less for the pages of a window
_FREE_BYTES, _BYTES_PER_ENTRY, _MOST_BYTES = 32 << 20, 48, 4 << 30  # for variables in memory


def _is_plain(problem: Problem) -> bool:
    """Say if the model is what the kernel takes: a dense first-order chain in float32."""
    shape, topology = problem.shape, problem.shape.topology
    return (
        topology.slots is None
        and topology.height > 0
        and not (topology.per_step or shape.is_partial)
        and topology.dtype == np.float32
        and problem.weight_set.ties is None
    )


def _useful_threads(problem: Problem, n_threads: int) -> int:
    n_scores = problem.weight_set.n_tokens * problem.shape.topology.width
    return max(1, min(n_threads, n_scores // _SCORES_PER_THREAD))


def chunk_count(problem: Problem, n_threads: int, n_processes: int = 1) -> int:
    """Return how many of a process's threads to use. Each one more shortens the steps."""
    useful = min(n_threads, _useful_threads(problem, n_threads * n_processes) // n_processes)
    return max(1, min(useful, _MOST_CHUNKS, _MOST_COPIES // n_processes))


def _pass_cost(problem: Problem, threads: list[int]) -> float:
    """Return the time that these threads take to gain what one pass does, in evaluations."""
    width, n_tokens = problem.shape.topology.width, problem.weight_set.n_tokens
    # An evaluation shares the transitions among sequences and fills its SIMD vectors.
    cost = 2.4 + 16 / width + (6 + width / 3) * len(problem.corpus) / n_tokens
    # It also skips the free steps, and a pass does not.
    topology, beside = problem.shape.topology, _STEPS_PER_SCORE * width
    n_steps = len(topology.into.table)
    cost *= (n_steps + beside) / (min(2.5 * len(topology.listed_into.table), n_steps) + beside)
    # The passes that are needed grow as the root of the copies, so those gain only by their root.
    n_copies = sum(chunk_count(problem, n_threads, len(threads)) for n_threads in threads)
    evaluation_gain = len(threads) * _useful_threads(problem, max(threads)) ** 0.7
    return float(cost * evaluation_gain / n_copies**0.5)


def _is_mostly_numbers(problem: Problem) -> bool:
    """Say if nearly all the work is in columns that L-BFGS whitens, and dual ascent cannot."""
    columns, entries = whitened_columns(problem), problem.weight_set.totals.entries
    return len(columns) >= _MANY_NUMBERS and entries[columns].sum() >= 0.8 * entries.sum()


def pays(problem: Problem, resources: Resources) -> bool:
    """Say if a fit from zero weights should start with dual ascent."""
    settings, topology, chosen = problem.settings, problem.shape.topology, problem.weight_set
    # With early stopping any iteration may be the one kept, and needs its exact loss. Without any
    # penalty there may be no optimum to converge to.
    if settings.early_stopping or settings.c1 == settings.c2 == 0 or not _is_plain(problem):
        return False
    lengths, n_tokens, cluster = np.diff(problem.corpus.starts), chosen.n_tokens, resources.cluster
    threads = [resources.n_threads] if cluster is None else cluster.threads()
    if cluster is not None and cluster.least_memory() < _LEAST_MEMORY and has_windows(n_tokens):
        return False
    # L-BFGS needs about 11 * (tokens / 1000)^0.45 iterations, and one thread about 11 passes.
    dearest = 0 if settings.max_iterations else (n_tokens / 1000) ** 0.45
    return bool(
        n_tokens >= _LEAST_TOKENS
        and n_tokens**2 >= _LEAST_SEQUENCES * np.square(lengths, dtype=float).sum()
        and lengths.max() * topology.cells_per_token <= long_lattice.LONG_CELLS
        and (chosen.size >= _LEAST_WEIGHTS or settings.c1 > 0)
        and not 0 < settings.max_iterations < LEAST_PROMISED_LIMIT
        and not _is_mostly_numbers(problem)
        and _pass_cost(problem, threads) <= max(dearest, _DEAREST_PASS)
    )


def variables_allocator(problem: Problem) -> Allocator:
    """Return where the dual variables go: in a scratch file if they would dwarf the corpus."""
    topology, chosen = problem.shape.topology, problem.weight_set
    n_bytes = 4 * chosen.n_tokens * topology.width + 2 * len(problem.corpus) * topology.n_cells
    allowed = min(_FREE_BYTES + _BYTES_PER_ENTRY * chosen.totals.entries.sum(), _MOST_BYTES)
    if problem.corpus.folder is not None or n_bytes <= allowed:
        return problem.allocate
    return functools.partial(on_disk, Path(tempfile.gettempdir()))
