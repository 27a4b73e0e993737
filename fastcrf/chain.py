"""Exact inference on a linear chain whose scores are plain arrays.

The score of a path y is ``start[y[0]] + sum(emissions[t, y[t]]) + sum(transitions[y[t-1], y[t]])
+ end[y[-1]]``, and its probability is ``exp(score) / Z``. A score of ``-inf`` forbids a choice.
All work is in float64.

Every function takes the same arguments:

emissions : (T, L) array
transitions : (L, L) or (T - 1, L, L) array, indexed [from, to]
start, end : (L,) arrays, optional

Those that return probabilities or paths raise ValueError if no path is allowed.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastcrf.core.arrays import Array
from fastcrf.core.checks import check_count, make_generator
from fastcrf.lattice.array_lattice import lattice_of
from fastcrf.lattice.lattice import Lattice

__all__ = [
    "backward",
    "filtered",
    "forward",
    "log_partition",
    "marginals",
    "nbest",
    "pairwise_marginals",
    "sample",
    "viterbi",
    "viterbi_table",
]


def log_partition(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> float:
    """Return log Z, the log of the sum of exp(score) over all paths.

    Returns
    -------
    float
        0 for an empty sequence, and -inf if no path is allowed.
    """
    return float(lattice_of(emissions, transitions, start, end).log_z()[0])


def forward(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return log alpha: the log-sum of the scores of all paths up to and with token t.

    Returns
    -------
    (T, L) array
        It includes `start` and token t's emission, and never `end`.
    """
    rows, offsets = _without_end(emissions, transitions, start, end).log_rows(forward=True)
    return rows + offsets[:, np.newaxis]


def backward(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return log beta: the log-sum of the scores of all ways to go on after token t.

    Returns
    -------
    (T, L) array
        Its last row is `end`. In every row, ``forward + backward`` log-sums to log Z.
    """
    rows, offsets = lattice_of(emissions, transitions, start, end).whole().log_rows(forward=False)
    table = rows + offsets[:, np.newaxis]
    if end is not None:
        table[-1:] = end
    return table


def marginals(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return p(y[t] = j).

    Returns
    -------
    (T, L) array
    """
    return lattice_of(emissions, transitions, start, end).posterior(marginals=True).marginals


def pairwise_marginals(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return p(y[t] = i, y[t + 1] = j).

    Returns
    -------
    (T - 1, L, L) array
    """
    pairs = lattice_of(emissions, transitions, start, end).posterior(pairs="token").pairs
    n_labels = np.shape(emissions)[1]
    return pairs[1:].reshape(-1, n_labels, n_labels)


def viterbi(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> tuple[Array, float]:
    """Return the best path and its score.

    Returns
    -------
    path : (T,) array of int
    score : float
    """
    path, (score,) = lattice_of(emissions, transitions, start, end).whole().best_states()
    return path.astype(np.int64), float(score)


def viterbi_table(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return the score of the best path that is in label j at token t, up to and with t.

    Returns
    -------
    (T, L) array
        Like `forward`, it never includes `end`.
    """
    lattice = _without_end(emissions, transitions, start, end)
    lattice.best_states()
    table = lattice.scores[:, : lattice.topology.n_labels]
    return table + np.append(0, np.cumsum(table.max(axis=1)))[:-1, np.newaxis]


def filtered(
    emissions: ArrayLike,
    transitions: ArrayLike,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Return p(y[t] = j) given only the scores up to and with token t.

    Returns
    -------
    (T, L) array
    """
    lattice = _without_end(emissions, transitions, start, end)
    rows, offsets = lattice.log_rows(forward=True)
    if np.isneginf(offsets).any():
        lattice.best_states()  # says where
    return np.exp(rows) / np.exp(rows).sum(axis=1, keepdims=True)


def nbest(
    emissions: ArrayLike,
    transitions: ArrayLike,
    n: int,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> list[tuple[Array, float]]:
    """Return the n best paths, or all that are allowed if those are fewer.

    Returns
    -------
    list of (path, score), the best first
    """
    lattice = lattice_of(emissions, transitions, start, end).whole()
    paths, scores = next(lattice.ranked_labels(check_count("n", n)))
    return list(zip(paths.astype(np.int64), scores.tolist(), strict=True))


def sample(
    emissions: ArrayLike,
    transitions: ArrayLike,
    n: int = 1,
    random_state: Any = None,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Array:
    """Draw n paths, each with its probability.

    Returns
    -------
    (n, T) array of int
    """
    lattice = lattice_of(emissions, transitions, start, end).whole()
    return lattice.sampled_labels(check_count("n", n), make_generator(random_state)).T.astype(
        np.int64
    )


def _without_end(emissions: ArrayLike, transitions: ArrayLike, start: Any, end: Any) -> Lattice:
    if end is not None:
        lattice_of(emissions, transitions, start, end)  # checks it
    return lattice_of(emissions, transitions, start, None).whole()
