"""Tells the user on stderr how some reading goes, if it takes long."""

import sys
import time

_FIRST_PAUSE, _PAUSE = 2.0, 5.0  # seconds before a line


class Progress:
    def __init__(self, is_silent: bool = False) -> None:
        self._is_silent, self._has_spoken = is_silent, False
        self._due = time.monotonic() + _FIRST_PAUSE

    def show(self, line: str) -> None:
        """Write a line, unless it is too soon."""
        if time.monotonic() >= self._due:
            self._has_spoken, self._due = True, time.monotonic() + _PAUSE
            self.finish(line)

    def finish(self, line: str) -> None:
        """Write the last line, if any came before."""
        if self._has_spoken and not self._is_silent and sys.stderr is not None:
            print(f"fastcrf: {line}", file=sys.stderr, flush=True)
