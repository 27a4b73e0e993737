"""The line searches that plug into L-BFGS.

Each returns the step length that it accepts, which is the last that it tried, or else None.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
# Huge scores round the loss more than `Line.noise` says. So a point that is flat is accepted if it
# is higher by no more than this share (the approximate conditions of Hager and Zhang, 2005).
# Scores of a billion round it by about 1e-6.
_LEVEL = 1e-7
_GROWTH = 4.0  # of a step that was too short


class Line(Protocol):
    """The loss along the search direction."""

    @property
    def loss(self) -> float:
        """The loss at the start."""

    @property
    def noise(self) -> float:
        """How much rounding may change the loss."""

    def move(self, length: float) -> float:
        """Go so far along. Return the change in the loss that the gradient predicts."""

    def evaluate(self) -> float:
        """Return the loss there."""

    def start_derivative(self) -> float: ...

    def trial_derivative(self) -> float:
        """Return the derivative along the line at the step that was tried last."""


LineSearch = Callable[[Line], float | None]


def backtracking(line: Line, max_trials: int) -> float | None:
    """Shorten a whole step until it lowers the loss enough. This needs no derivatives."""
    length, predicted = 1.0, line.move(1.0)
    # The loss cannot fall below 0, and a parabola gains half of what its slope predicts. A bolder
    # step is not worth trying, and its huge scores would send every sequence to log space.
    if -predicted > 2 * line.loss > 0:
        length = 2 * line.loss / -predicted
        predicted = line.move(length)
    for _ in range(max_trials):
        gain = line.loss - line.evaluate()
        if gain > 0 and gain >= -_SUFFICIENT_DECREASE * predicted:
            return length
        if abs(predicted) <= line.noise:
            break  # what is left to gain is lost in rounding
        # Go to the minimum of the parabola through what is known, within limits.
        curvature = -gain - predicted
        length *= min(max(-predicted / (2 * curvature), 0.1), 0.5) if curvature > 0 else 0.1
        predicted = line.move(length)
    return None


class _Trial(NamedTuple):
    length: float
    loss: float
    derivative: float


def strong_wolfe(line: Line, max_trials: int, flatness: float) -> float | None:
    """Find a lower point whose derivative is at most `flatness` times the start's in size.

    Failing that, accept the lowest point tried, if it gained more than rounding could. The search
    can cross, or stop within, a bend a billion times narrower than its step, as an outlier makes.
    """
    start, noise = _Trial(0.0, line.loss, line.start_derivative()), 4 * line.noise
    if not start.derivative < 0:
        return None
    low, high, boldness = start, None, 1.0
    length = min(1.0, 2 * start.loss / -start.derivative)  # the loss cannot fall below 0
    for _ in range(max_trials):
        line.move(length)
        trial = _Trial(length, line.evaluate(), line.trial_derivative())
        promised = _SUFFICIENT_DECREASE * length * start.derivative
        is_lower = trial.loss <= min(start.loss + promised, low.loss) + noise
        is_level = trial.loss <= low.loss + _LEVEL * abs(low.loss)
        if (is_lower or is_level) and abs(trial.derivative) <= -flatness * start.derivative:
            return length
        if is_lower and trial.derivative < 0:
            low, boldness = trial, 1.0
        else:
            boldness *= 1 if high is None else 2
            high = trial
        length = _GROWTH * length if high is None else _between(low, high, boldness)
        if high is not None and not low.length < length < high.length:
            break
    if not low.loss < start.loss - noise:
        return None
    if low is not trial:
        line.move(low.length)
        line.evaluate()
    return low.length


def _between(low: _Trial, high: _Trial, boldness: float) -> float:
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
