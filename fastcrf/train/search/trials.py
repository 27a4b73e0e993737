"""Fits and scores settings on folds, and remembers the scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastcrf.lattice.weights import Weights
from fastcrf.train.search.folds import Fold
from fastcrf.train.search.measures import Measure
from fastcrf.train.search.space import Point, Space

Fit = Callable[[Mapping[str, Any], Fold], Weights]
Report = Callable[[Point, int, float], None]  # a point, its number of folds, and its mean score


def with_odds(model: Weights, label: Any, factor: float) -> Weights:
    """Multiply a label's odds at every token, by adding to each step that leads into it."""
    if label not in model.classes:
        return model
    fixed, size = model.structure.fixed, len(model.classes) + 1
    fixed = np.zeros((size, size)) if fixed is None else fixed.copy()
    fixed[:, model.classes.index(label)] += math.log(factor)
    return replace(model, structure=replace(model.structure, fixed=fixed))


class Trials:
    """A point is scored on the first few folds, and on the others only if that is asked for."""

    def __init__(
        self, space: Space, folds: Sequence[Fold], fit: Fit, measure: Measure, report: Report
    ) -> None:
        self.space, self.folds = space, folds
        self.scores: dict[Point, list[float]] = {}  # per fold
        self._fit, self._measure, self._report = fit, measure, report
        self._best: tuple[Point, list[Weights]] | None = None

    def screen(self, point: Point, n_folds: int) -> float:
        """Return the mean score on the first folds. The best point's models are kept."""
        if point not in self.scores:
            models = self._extend(point, n_folds)
            score = self.mean(point, n_folds)
            if self._best is None or score > self.mean(self.best_point, n_folds):
                self._best = point, models
        return self.mean(point, n_folds)

    def complete(self, point: Point) -> None:
        if len(self.scores[point]) < len(self.folds):
            self._extend(point, len(self.folds))

    def mean(self, point: Point, n_folds: int | None = None) -> float:
        return float(np.mean(self.scores[point][:n_folds]))

    @property
    def best_point(self) -> Point:
        """The first of the points that did best in `screen`."""
        assert self._best is not None
        return self._best[0]

    def score_with_outside_weight(self, outside_weight: float) -> float:
        """Predict the best point's score under another class weight, without a fit.

        Training with a class weight gives nearly the same model with that label's odds multiplied.
        """
        assert self._best is not None
        point, models = self._best
        factor = outside_weight / point.outside_weight
        shifted = (with_odds(model, self.space.outside, factor) for model in models)
        return float(np.mean(list(map(self._measure.score, shifted, self.folds))))

    def _extend(self, point: Point, n_folds: int) -> list[Weights]:
        scores = self.scores.setdefault(point, [])
        folds, params = self.folds[len(scores) : n_folds], self.space.params(point)
        models = [self._fit(params, fold) for fold in folds]
        scores += map(self._measure.score, models, folds)
        self._report(point, n_folds, self.mean(point))
        return models
