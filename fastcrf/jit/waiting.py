"""Tells the user why they are waiting, when compiling takes long."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from fastcrf.core.concurrency import Task

NOTICE = (
    "fastcrf: compiling kernels for this kind of work, which later runs reuse; "
    "`fastcrf warmup` does that ahead of time"
)

_patience: float | None = 1.0  # seconds of compiling left before the notice; None after it


def silence() -> None:
    """Show no notice in this process."""
    global _patience
    _patience = None


def _tell_unless(done: threading.Event, patience: float) -> None:
    if done.wait(patience):
        return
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
    began, done = time.monotonic(), threading.Event()
    timer = Task(_tell_unless, done, max(_patience, 0))
    try:
        yield
    finally:
        done.set()
        timer.wait()
        if _patience is not None:
            _patience -= time.monotonic() - began
