"""The settings that a search may try."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fastcrf.core.spelling import mostly_span_labels, spelling_of
from fastcrf.features.labels import Label
from fastcrf.train.solvers.table import make_settings

_PENALTIES = {
    "c1": (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
    "c2": (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0),
}
_OUTSIDE_WEIGHTS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0)


class Point(NamedTuple):
    """The defaults are those of a fit without a search."""

    c1: float = 0.0
    c2: float = 1.0
    outside_weight: float = 1.0  # the class weight of O: less finds more spans


class Space(NamedTuple):
    grid: dict[str, Sequence[float]]  # for each field of a point, its values, rising
    outside: Label | None  # None if the balance is not searched

    @property
    def start(self) -> Point:
        """The point nearest to the defaults."""
        pairs = Point()._asdict().items()
        return Point(*(_nearest(self.grid[name], default) for name, default in pairs))

    def params(self, point: Point) -> dict[str, Any]:
        """Return a point as the estimator's parameters."""
        penalties = {"c1": point.c1, "c2": point.c2}
        if self.outside is None:
            return penalties
        weight = point.outside_weight
        return penalties | {"class_weight": None if weight == 1 else {self.outside: weight}}

    def describe(self, point: Point) -> str:
        balance = f" weight of {self.outside} {point.outside_weight:<4g}"
        return f"c1 {point.c1:<5g} c2 {point.c2:<5g}" + balance * (self.outside is not None)


def _nearest(values: Sequence[float], value: float) -> float:
    return min(values, key=lambda candidate: abs(candidate - value))


def penalty_grid(params: Mapping[str, Any]) -> dict[str, Sequence[float]]:
    """Check c1 and c2, of which each is None, a number to keep, or numbers to choose from."""
    grid: dict[str, Sequence[float]] = {}
    for name, default in _PENALTIES.items():
        given = default if params.get(name) is None else params[name]
        is_many = isinstance(given, Iterable) and not isinstance(given, str)
        values = list(given) if is_many else [given]
        if not (values and all(isinstance(value, numbers.Real) for value in values)):
            raise TypeError(f"{name} must be None, a number or a list of numbers, not {given!r}")
        grid[name] = sorted({getattr(make_settings({name: value}), name) for value in values})
    return grid


def search_space(params: Mapping[str, Any], classes: Sequence[Label]) -> Space:
    outside = spelling_of(classes).outside
    is_balanced = (
        params.get("class_weight") is None and mostly_span_labels(classes) and outside in classes
    )
    weights = _OUTSIDE_WEIGHTS if is_balanced else (1.0,)
    grid = penalty_grid(params) | {"outside_weight": weights}
    return Space(grid, outside if is_balanced else None)
