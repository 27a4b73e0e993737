"""Tells the user why they are waiting, when compiling takes long."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

NOTICE = (
    "fastcrf: compiling kernels for this kind of work, which later runs reuse; "
    "`fastcrf warmup` does that ahead of time"
)

_patience: float | None = 1.0  # seconds of compiling left before the notice; None after it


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
