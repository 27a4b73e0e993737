"""Uses fewer threads while other work holds the cores.

A parallel loop ends when its last thread does. If the system has given one thread's core to another
program, all the others spin until it is back, which takes milliseconds. How they wait cannot be
changed for one library alone. So each loop is timed, and the threads are halved for a while
whenever half as many would have been done sooner. The chunks stay the same, and so do the results.
"""

import math

# Time that the threads have saved is credit against later losses, so that one hiccup changes
# nothing. All times are in seconds.
_FIRST_CREDIT, _MOST_CREDIT = 0.0005, 0.01
# A pause lasts some multiple of the loss that caused it. The multiple grows while losses recur,
# until trying more threads again costs about 2% of the time, with the spinning that follows a try.
_LEAST_MULTIPLE, _GROWTH, _MOST_MULTIPLE = 2, 4, 128
_LONGEST_PAUSE = 2.0


class ThreadBudget:
    """Learns from each loop how many threads are worth starting."""

    def __init__(self) -> None:
        self._limit = self._fell_to = 0  # 0 is no limit
        self._pause_ends = -math.inf
        self._credit, self._multiple = _FIRST_CREDIT, _LEAST_MULTIPLE

    def allowed(self, wanted: int, now: float) -> int:
        """Return how many of the wanted threads to use."""
        if not 0 < self._limit < wanted:
            return wanted
        if now >= self._pause_ends:
            self._limit, self._credit = 2 * self._limit, _FIRST_CREDIT
        return min(wanted, self._limit)

    def record(
        self, n_threads: int, elapsed: float, total: float, longest: float, now: float
    ) -> None:
        """Take in a loop's duration, and the sum and the largest of its chunks' durations."""
        half = n_threads // 2
        self._credit += max(total / half, longest) - elapsed
        if self._credit >= _MOST_CREDIT:
            self._credit = _MOST_CREDIT
            if n_threads > self._fell_to:  # the cores are free again
                self._multiple = _LEAST_MULTIPLE
        elif self._credit < 0:
            pause = min(-self._credit * self._multiple, _LONGEST_PAUSE)
            self._limit = self._fell_to = half
            self._pause_ends, self._credit = now + pause, _FIRST_CREDIT
            self._multiple = min(_GROWTH * self._multiple, _MOST_MULTIPLE)
