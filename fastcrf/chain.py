"""Exact inference on a linear chain whose scores are plain arrays.

The score of a path y is ``start[y[0]] + sum(emissions[t, y[t]]) + sum(transitions[y[t-1], y[t]])
+ end[y[-1]]``, and its probability is ``exp(score) / Z``. A score of ``-inf`` forbids a choice.
All work is in float64.

Every function takes the same arguments:

emissions : (T, L) array
transitions : (L, L) or (T - 1, L, L) array, indexed [from, to]
start, end : (L,) arrays, optional
"""

import numpy as np
from numpy.typing import ArrayLike

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.simd import choose_lanes
from fastcrf.kernels.workspace import make_transitions
from fastcrf.lattice import Lattice

__all__ = ["backward", "forward", "log_partition", "marginals", "pairwise_marginals", "viterbi"]

_MAX_SCORE = 1e290  # so that the score of a whole path is finite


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
    return float(_lattice(emissions, transitions, start, end).posterior().log_z[0])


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
    _lattice(emissions, transitions, start, end)  # checks `end` too
    return _lattice(emissions, transitions, start, None).log_table(forward=True)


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
    table = _lattice(emissions, transitions, start, end).log_table(forward=False)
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

    Raises
    ------
    ValueError
        If no path is allowed.
    """
    lattice = _lattice(emissions, transitions, start, end)
    posterior = lattice.posterior(marginals=True)
    _require_a_path(posterior.log_z[0], lattice)
    return posterior.marginals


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

    Raises
    ------
    ValueError
        If no path is allowed.
    """
    lattice = _lattice(emissions, transitions, start, end)
    posterior = lattice.posterior(pairwise=True)
    _require_a_path(posterior.log_z[0], lattice)
    return posterior.pairwise[:-1]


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

    Raises
    ------
    ValueError
        If no path is allowed.
    """
    lattice = _lattice(emissions, transitions, start, end)
    path, (score,) = lattice._replace(scores=lattice.scores.copy()).best_paths()
    _require_a_path(score, lattice)
    return path.astype(np.int64), float(score)


def _scores(values: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    unfit = np.argwhere(~((np.abs(array) <= _MAX_SCORE) | (array == -np.inf)))
    if len(unfit):
        raise ValueError(
            f"{name}{unfit[0].tolist()} is {array[tuple(unfit[0])]}; "
            f"scores must be finite and at most {_MAX_SCORE:g} in size, or -inf"
        )
    return array


def _lattice(
    emissions: ArrayLike, transitions: ArrayLike, start: ArrayLike | None, end: ArrayLike | None
) -> Lattice:
    emitted, moves = _scores(emissions, "emissions"), _scores(transitions, "transitions")
    if emitted.ndim != 2 or emitted.shape[1] == 0:
        raise ValueError(f"emissions must have the shape (T, L) with L >= 1, not {emitted.shape}")
    n_tokens, n_labels = emitted.shape
    shared, per_step = (n_labels, n_labels), (max(n_tokens - 1, 0), n_labels, n_labels)
    if moves.shape not in (shared, per_step):
        raise ValueError(
            f"transitions must have the shape {shared} or {per_step}, not {moves.shape}"
        )
    for name, values, row in (("start", start, emitted[:1]), ("end", end, emitted[-1:])):
        if values is not None:
            extra = _scores(values, name)
            if extra.shape != (n_labels,):
                raise ValueError(f"{name} must have the shape ({n_labels},), not {extra.shape}")
            row += extra
    lanes, width = choose_lanes(n_labels, np.float64)
    scores = np.full((n_tokens, width), -np.inf)
    scores[:, :n_labels] = emitted
    stack = moves.reshape(-1, *shared) if moves.size else np.zeros((1, *shared))
    padded = make_transitions(stack, np.float64)
    return Lattice(np.array([0, n_tokens]), scores, padded, lanes, np.array([0, 1]))


def _require_a_path(score: float, lattice: Lattice) -> None:
    if score == -np.inf:
        token = np.argmax(lattice.log_table(forward=True).max(axis=1) == -np.inf)
        raise ValueError(f"no path is allowed: every way to token {token} has a score of -inf")
