"""Puts Ctrl-C off while work is under way that an exception would spoil.

Python runs signal handlers only in the main thread, so in any other there is nothing to put off.
"""

import contextlib
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any


class DeferredSignal:
    """Stands in for some signals' handlers, and remembers the signal that came."""

    def __init__(self, only_the_first: bool) -> None:
        self.received: int | None = None
        self._only_the_first = only_the_first
        self._handlers: dict[int, Any] = {}

    def install(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            handler = signal.getsignal(number)
            if handler not in (None, signal.SIG_IGN):  # None is a handler that Python did not set
                self._handlers[number] = handler
                signal.signal(number, self._receive)

    def restore(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @property
    def ends_the_work(self) -> bool:
        """Whether a signal has come for which the program has no handler of its own."""
        defaults = signal.default_int_handler, signal.SIG_DFL
        return self.received is not None and self._handlers[self.received] in defaults

    def _receive(self, number: int, _frame: object) -> None:
        self.received = number
        if self._only_the_first:
            self.restore()


_active: list[DeferredSignal] = []  # of the main thread's blocks, the innermost last


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def deferring_signals(
    numbers: Iterable[int] = (signal.SIGINT,), *, only_the_first: bool = False
) -> Iterator[DeferredSignal]:
    """Hold these signals back, and deliver the one that came when the block ends.

    With `only_the_first`, a second signal acts at once, so that a long block can still be broken.
    """
    deferred = DeferredSignal(only_the_first)
    if not _is_main_thread():
        yield deferred
        return
    _active.append(deferred)
    try:
        deferred.install(numbers)
        yield deferred
    finally:
        _active.pop()
        deferred.restore()
        if deferred.received is not None:
            try:
                signal.raise_signal(deferred.received)
            except KeyboardInterrupt:  # without the traceback of whatever `check_ctrl_c` broke off
                raise KeyboardInterrupt from None


def check_ctrl_c() -> None:
    """Mark a safe place to stop: raise KeyboardInterrupt if a deferred signal ends the work."""
    if _is_main_thread() and _active and _active[-1].ends_the_work:
        raise KeyboardInterrupt
