"""A line search that can cross, or stop within, a bend a billion times narrower than its step."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fastcrf.core.arrays import Array

_SUFFICIENT_DECREASE = 1e-4
_GROWTH = 4.0


class Trial(NamedTuple):
    """A point on the line."""

    length: float
    loss: float
    derivative: float  # along the line
    weights: Array
    gradient: Array


def search_line(
    trial_at: Callable[[float], Trial], start: Trial, flatness: float, noise: float, most: int
) -> Trial | None:
    """Return a lower point whose derivative is at most `flatness` times the start's in size.

    Failing that within `most` trials, return the lowest point, if it gained more than `noise`.
    """
    low, high, length, boldness = start, None, 1.0, 1.0
    for _ in range(most):
        trial = trial_at(length)
        promised = _SUFFICIENT_DECREASE * length * start.derivative
        is_lower = trial.loss <= min(start.loss + promised, low.loss) + noise
        if is_lower and abs(trial.derivative) <= -flatness * start.derivative:
            return trial
        if is_lower and trial.derivative < 0:
            low, boldness = trial, 1.0
        else:
            boldness *= 1 if high is None else 2
            high = trial
        length = _GROWTH * length if high is None else _between(low, high, boldness)
        if high is not None and not low.length < length < high.length:
            break
    return low if low.loss < start.loss - noise else None


def _between(low: Trial, high: Trial, boldness: float) -> float:
    """Go to where the tangents meet: halfway on a parabola, and to the corner of a sharp bend.

    On an exponential wall that is only a little way back, so go `boldness` times as far.
    """
    width, bend = high.length - low.length, high.derivative - low.derivative
    back = (high.loss - low.loss - low.derivative * width) / bend if bend > 0 else math.nan
    if not 0 < back < width:
        return low.length + width / (2 if math.isfinite(high.loss) else 1000)
    if back < width / 4:
        return high.length - min(boldness * back, width / 2)
    if 0.4 < back / width < 0.6 and high.derivative > 0:  # perhaps a parabola: try its minimum
        return low.length + width * min(max(-low.derivative / bend, 0.2), 0.9)
    return max(high.length - back, min(2 * low.length, low.length + width / 2))
