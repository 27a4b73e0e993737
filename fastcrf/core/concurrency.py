"""Locks, threads and lazy attributes that are safe inside any program.

The standard library's are not. A lock that another thread holds during a fork stays held in the
child for good, and before Python 3.12 `functools.cached_property` has such a lock. A
`ThreadPoolExecutor` refuses work once the main thread has ended.
"""

import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# A fork waits for this lock. It is held while code is loaded or compiled, because the child would
# inherit the locks of LLVM, Numba and the import system. It is also held around matrix products and
# decompositions: a fork stops OpenBLAS's threads, and hangs if they are at work.
no_fork = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A fork takes the lock of `logging` too, which the compiler needs. Hooks run last one first, so
    # this import makes sure that ours is done waiting by then.
    importlib.import_module("logging")
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )


class PerProcessLock:
    """A re-entrant lock that is free in a forked child. Use it as ``with lock():``.

    What it guards must be consistent after every statement, as the child may start from any.
    """

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}

    def __call__(self) -> threading.RLock:
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def __reduce__(self) -> tuple[Any, ...]:
        return PerProcessLock, ()  # a copy is free too


class cached_attribute(Generic[Result]):
    """A `functools.cached_property` without a lock. Threads that race all get the first result."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        return vars(instance).setdefault(self._compute.__name__, value)


class Task(Generic[Result]):
    """A call on a thread of its own. If the system has no thread to give, `result` makes it."""

    def __init__(self, function: Callable[..., Result], *arguments: Any) -> None:
        self._call = functools.partial(function, *arguments)
        self._error: BaseException | None = None
        self._thread: threading.Thread | None = threading.Thread(target=self._run, name="fastcrf")
        try:
            self._thread.start()
        except RuntimeError:
            self._thread = None

    def _run(self) -> None:
        try:
            self._result = self._call()
        except BaseException as error:
            self._error = error

    def wait(self) -> None:
        """Wait until the thread, if there is one, has ended."""
        if self._thread is not None:
            self._thread.join()

    def result(self) -> Result:
        """Return what the call returned, or raise what it raised."""
        if self._thread is None:
            return self._call()
        self.wait()
        if self._error is not None:
            raise self._error
        return self._result


def map_on_threads(
    work: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> Iterator[Result]:
    """Yield ``work(item)`` in order, with up to `n_threads` items under way at once."""
    if n_threads == 1:
        yield from map(work, items)
        return
    running: deque[Task[Result]] = deque()
    try:
        for item in items:
            done = [running.popleft().result()] if len(running) == n_threads else []
            running.append(Task(work, item))
            yield from done
        while running:
            yield running.popleft().result()
    finally:
        for task in running:
            task.wait()
