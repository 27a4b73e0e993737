"""Ready-made feature functions for ``CRF(features=[...])``.

A feature function is any callable ``f(y_prev, y, x, t) -> float``, where x is the whole sequence of
observations, and `y_prev` is None at t = 0. It gets one weight. Set ``f.state_only = True`` on one
that ignores `y_prev`, and it is called once per label instead of once per pair.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from fastcrf.features.labels import Label

__all__ = ["gaussian", "observation", "state", "transition", "transition_observation"]


@dataclass(frozen=True, repr=False)
class _Function:
    """Pickles refer to this class and its fields by name: do not move it."""

    title: str
    label: Label
    previous: tuple[Label | None, ...] = ()  # empty for any
    observed: tuple[Any, ...] = ()
    power: int = 0
    column: int | None = None

    @property
    def __name__(self) -> str:
        return self.title

    @property
    def state_only(self) -> bool:
        return not self.previous

    def __repr__(self) -> str:
        return self.title

    def __call__(self, y_prev: Label | None, y: Label, x: Any, t: int) -> float:
        if y != self.label or (self.previous and y_prev != self.previous[0]):
            return False
        if self.power:
            return float(x[t] if self.column is None else x[t][self.column]) ** self.power
        return not self.observed or bool(x[t] == self.observed[0])


def state(label: Label) -> _Function:
    """Return the function that is 1 on entering `label`, from any label."""
    return _Function(f"state({label})", label)


def transition(previous: Label | None, label: Label) -> _Function:
    """Return the function that is 1 on the step from `previous` to `label`. None is the start."""
    return _Function(f"transition({previous}, {label})", label, (previous,))


def observation(label: Label, value: Any) -> _Function:
    """Return the function that is 1 where x[t] is `value` and the label is `label`."""
    return _Function(f"observation({label}, {value})", label, observed=(value,))


def transition_observation(previous: Label | None, label: Label, value: Any) -> _Function:
    """Return the function that is 1 where x[t] is `value` on a step between these labels."""
    title = f"transition_observation({previous}, {label}, {value})"
    return _Function(title, label, (previous,), (value,))


def gaussian(labels: Iterable[Label], column: int | None = None) -> list[_Function]:
    """Return the functions 1, x and x^2 for each label: a Gaussian's log-density is their sum.

    Parameters
    ----------
    labels : iterable of labels
    column : int, optional
        Use ``x[t][column]``, for observations that are vectors.
    """
    where = "" if column is None else f"[{column}]"
    return [
        _Function(f"gaussian({label}, x{where}^{power})", label, power=power, column=column)
        for label in labels
        for power in range(3)
    ]
