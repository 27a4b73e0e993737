"""What a user is owed while a kernel compiles: a word of why, and a Ctrl-C that works."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator

NOTICE = (
    "fastcrf: compiling kernels for this kind of work, which later runs reuse; "
    "`fastcrf warmup` does that ahead of time"
)

_patience: float | None = 1.0  # seconds of compiling left before the notice; None after it
_is_interrupted = False


def silence() -> None:
    """Show no notice in this process."""
    global _patience
    _patience = None


def _tell() -> None:
    silence()
    with contextlib.suppress(OSError, ValueError, AttributeError):  # stderr is closed, or None
        sys.stderr.write(NOTICE + "\n")
        sys.stderr.flush()


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Show the notice, once, when the process has spent a second in such blocks."""
    global _patience
    if _patience is None:
        yield
        return
    began, timer = time.monotonic(), threading.Timer(max(_patience, 0), _tell)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if _patience is not None:
            _patience -= time.monotonic() - began


@contextlib.contextmanager
def deferring_ctrl_c() -> Iterator[None]:
    """Put Ctrl-C off until the block ends, or calls `check_ctrl_c`.

    Raised in one of LLVM's callbacks or destructors, KeyboardInterrupt would be swallowed.
    """
    global _is_interrupted
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    received: list[int] = []

    def note(number: int, _: object) -> None:
        global _is_interrupted
        received.append(number)
        _is_interrupted = handler is signal.default_int_handler

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        was_interrupted, _is_interrupted = _is_interrupted, False
        if was_interrupted:
            raise KeyboardInterrupt from None
        for number in received:
            signal.raise_signal(number)


def check_ctrl_c() -> None:
    if _is_interrupted and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt
