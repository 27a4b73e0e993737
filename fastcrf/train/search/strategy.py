"""The search: coordinate ascent over the grid on a few folds, then the best points on all."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fastcrf.train.search.space import Point
from fastcrf.train.search.trials import Trials

_SCREENING_TOKENS = 15_000  # held out: enough to tell poor settings from good ones
_SURE_TOKENS = 50_000  # with fewer, one fall in the score may be noise
_N_FINALISTS = 3
_ORDER = ("c2", "c1", "c2")  # more of one penalty calls for less of the other


def _climb(score: Callable[[int], float], n_values: int, start: int, patience: int) -> int:
    """Walk down one parameter's values from `start`, then up if that gained nothing.

    A direction is given up after `patience` values in a row that score less than the best.
    Returns the index of the best value.
    """
    best = start
    for indices in (range(start - 1, -1, -1), range(start + 1, n_values)):
        n_falls = 0
        for index in indices:
            n_falls = n_falls + 1 if score(index) < score(best) else 0
            best = max(best, index, key=score)
            if n_falls == patience:
                break
        if best != start:
            break
    return best


def _best_balance(trials: Trials) -> Point:
    """Choose the class weight by decoding again. Each score is smoothed with its neighbours'."""
    values, here = trials.space.grid["outside_weight"], trials.best_point
    scores = np.pad(list(map(trials.score_with_outside_weight, values)), 1, mode="edge")
    smoothed = scores[:-2] + 2 * scores[1:-1] + scores[2:]
    start = values.index(here.outside_weight)
    best = max(range(len(values)), key=lambda index: (smoothed[index], -abs(index - start)))
    return here._replace(outside_weight=values[best])


def explore(trials: Trials) -> Sequence[Point]:
    """Run the search. Return the finalists, which have a score on every fold."""
    space = trials.space
    held_out = np.cumsum([fold.held_out.starts[-1] for fold in trials.folds])
    n_folds = min(int(np.searchsorted(held_out, _SCREENING_TOKENS)) + 1, len(held_out))
    screen = functools.partial(trials.screen, n_folds=n_folds)
    patience = 1 if held_out[n_folds - 1] >= _SURE_TOKENS else 2

    def climb(name: str) -> None:
        here, values = trials.best_point, space.grid[name]
        points = [here._replace(**{name: value}) for value in values]
        _climb(lambda index: screen(points[index]), len(points), points.index(here), patience)

    screen(space.start)
    balanced = None
    for name in _ORDER:
        climb(name)
        if space.outside is not None and trials.best_point != balanced:
            screen(_best_balance(trials))
            balanced = trials.best_point
    finalists = sorted(trials.scores, key=screen, reverse=True)[:_N_FINALISTS]
    for point in (*finalists, space.start):
        trials.complete(point)
    return finalists
