"""Climbs one setting at a time on a few folds, then compares the best points on all of them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fastcrf.train.search.space import Point
from fastcrf.train.search.trials import Trials

_SCREENING_TOKENS = 50_000  # held out: enough to tell poor settings from good ones
_N_FINALISTS = 3
_ORDER = ("c2", "c1", "c2")  # more of one penalty calls for less of the other


def _climb(score: Callable[[int], float], n_rungs: int, start: int, patience: int) -> int:
    """Return the best rung below the start, or else above it.

    A way is given up at the `patience`-th rung in a row that scores less than the best.
    """
    best = start
    for rungs in (range(start - 1, -1, -1), range(start + 1, n_rungs)):
        n_falls = 0
        for rung in rungs:
            n_falls = n_falls + 1 if score(rung) < score(best) else 0
            best = max(best, rung, key=score)
            if n_falls == patience:
                break
        if best != start:
            break
    return best


def _best_balance(trials: Trials) -> Point:
    """Choose the class weight by decoding again. Each score is smoothed with its neighbours'."""
    ladder, here = trials.space.ladders["outside_weight"], trials.leader
    scores = np.pad(list(map(trials.decoded_again, ladder)), 1, mode="edge")
    smoothed = scores[:-2] + 2 * scores[1:-1] + scores[2:]
    start = ladder.index(here.outside_weight)
    best = max(range(len(ladder)), key=lambda rung: (smoothed[rung], -abs(rung - start)))
    return here._replace(outside_weight=ladder[best])


def explore(trials: Trials) -> Sequence[Point]:
    """Run the search. Return the finalists, which have a score on every fold."""
    space = trials.space
    held_out = np.cumsum([fold.held_out.starts[-1] for fold in trials.folds])
    n_folds = min(int(np.searchsorted(held_out, _SCREENING_TOKENS)) + 1, len(held_out))
    screen = functools.partial(trials.screen, n_folds=n_folds)
    patience = 1 if held_out[-1] >= _SCREENING_TOKENS else 2  # on little data, a fall may be noise

    def climb(name: str) -> None:
        here, ladder = trials.leader, space.ladders[name]
        points = [here._replace(**{name: value}) for value in ladder]
        _climb(lambda rung: screen(points[rung]), len(points), points.index(here), patience)

    screen(space.start)
    balanced = None
    for name in _ORDER:
        climb(name)
        if space.outside is not None and trials.leader != balanced:
            screen(_best_balance(trials))
            balanced = trials.leader
    finalists = sorted(trials.scores, key=screen, reverse=True)[:_N_FINALISTS]
    for point in (*finalists, space.start):
        trials.complete(point)
    return finalists
