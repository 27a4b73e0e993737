"""Which of a Dask cluster's workers can be used now, and waiting that notices when they go."""

import concurrent.futures
import functools
import hashlib
import inspect
import logging
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from fastcrf.core.extras import import_extra

_POLL_SECONDS = 0.25
_PATIENCE = 600  # seconds without a usable worker: a batch queue may take minutes
_NOTICE_SECONDS = 10  # of such waiting, before it is logged
_SILENCE = 60  # seconds without a heartbeat, after which a worker counts as gone
_FIRST_REST, _LONGEST_REST = 1.0, 60.0  # seconds
_WORK_PER_LOOK = 20  # go on for this many times as long as asking the scheduler takes
# An adaptive cluster starts a thread for each 5 s of waiting tasks, and takes a new task for 0.5 s.
_WAKING_SECONDS, _TASKS_PER_THREAD = 0.5, 10

log = logging.getLogger("fastcrf")


class Lost(Exception):
    """A worker has gone, has paused, or no longer has what it was given: (address, reason).

    The address is None if Dask did not say which worker it was.
    """


class Worker(NamedTuple):
    n_threads: int
    memory_limit: int  # in bytes, or 0 for none


@functools.cache
def release() -> str:
    """Name this copy of fastcrf. Installs from two commits may share a version number."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"fastcrf {__import__('fastcrf').__version__} with the source {digest.hexdigest()[:8]}"


def mismatch(worker: str, theirs: str, ours: str) -> ValueError:
    return ValueError(f"{worker} has {theirs}, and the client has {ours}; install the same on both")


class WorkerPool:
    def __init__(self, client: Any) -> None:
        if not isinstance(client, import_extra("distributed", "dask").Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
        if client.asynchronous:
            raise ValueError("client must be made without asynchronous=True")
        self.client = client
        self.workers: dict[str, Worker] = {}  # all that were ever seen
        self.wanted_threads = 0  # what to ask of an adaptive cluster that has no worker
        self._running: list[str] = []
        self._idle: dict[str, str] = {}  # of the others: why
        self._heard: dict[str, tuple[float, float]] = {}  # by the scheduler's clock, and by ours
        self._rests: dict[str, tuple[float, float]] = {}  # how long, and until when
        self._checked: set[str] = set()
        self._strangers: dict[str, ValueError] = {}
        self._next_look, self._has_begun = 0.0, False

    def look_again(self) -> None:
        self._next_look = 0

    def rest(self, address: str) -> None:
        """Leave a worker out for a while: twice as long each time, lest it come and go for ever."""
        seconds = 2 * self._rests[address][0] if address in self._rests else _FIRST_REST
        seconds = min(seconds, _LONGEST_REST, _patience() / 2)
        self._rests[address] = seconds, time.monotonic() + seconds

    def usable(self) -> dict[str, int]:
        """Return each usable worker's threads, waiting for one if there is none."""
        began, has_told, patience, waking = time.monotonic(), False, _patience(), list[Any]()
        try:
            while not (found := self._usable_now()):
                waking = waking or self._waking_tasks()
                waited = time.monotonic() - began
                state = ", ".join(f"{a} {why}" for a, why in list(self._idle.items())[:3])
                if waited > patience:
                    raise ValueError(
                        f"the cluster has had no usable worker for {patience:g} s"
                        + (f" ({state}); give them more memory, or" if state else ";")
                        + " start some"
                    )
                if waited > _NOTICE_SECONDS and not has_told:
                    log.warning("waiting up to %g s for a Dask worker. %s", patience, state)
                    has_told = True
                time.sleep(_POLL_SECONDS)
        finally:
            for task in waking:
                task.release()
        self._has_begun = True
        return found

    def run(self, work: Callable[[], Any], needed: Collection[str]) -> Any:
        """Call `work`, unless a needed worker stops running.

        It gets a thread, which is then left behind: a call to a frozen worker may never return.
        """
        outcome = concurrent.futures.Future[Any]()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, name="fastcrf", daemon=True).start()
        while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
            self._look()
            for address in needed:
                if address not in self._running:
                    raise Lost(address, self.why_not(address))
        return outcome.result()

    def result(self, future: Any) -> Any:
        """Wait for a task and let go of it, unless there is no worker for too long."""
        finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        while not finished.wait(4 * _POLL_SECONDS):
            self.usable()
        result = future.result()
        future.release()  # or the loss of its worker would have it computed again
        return result

    def why_not(self, address: str) -> str:
        return self._idle.get(address, "has left")

    def _usable_now(self) -> dict[str, int]:
        self._look()
        self._check_releases()
        return {a: self.workers[a].n_threads for a in self._rested() if a in self._checked}

    def _waking_tasks(self) -> list[Any]:
        """Give an adaptive cluster without workers a reason to start some: tasks that wait."""
        if self._running or self._idle:
            return []
        delays = [_WAKING_SECONDS] * (self.wanted_threads * _TASKS_PER_THREAD)
        return self.client.map(time.sleep, delays, key="fastcrf-wake", pure=False)

    def _rested(self) -> list[str]:
        now = time.monotonic()
        return [address for address in self._running if now >= self._rests.get(address, (0, 0))[1]]

    def _look(self) -> None:
        if (began := time.monotonic()) < self._next_look:
            return
        if self.client.status != "running":
            raise ConnectionError("the Dask client is closed, or has lost its scheduler")
        # Not `scheduler_info`: it returns a cache, which a timer may have refilled with 5 workers.
        is_capped = "n_workers" in inspect.signature(self.client.scheduler_info).parameters
        every = {"n_workers": -1} if is_capped else {}
        workers = self.client.sync(self.client.scheduler.identity, **every)["workers"]
        now, self._running, self._idle = time.monotonic(), [], {}
        for address, worker in sorted(workers.items()):
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
            if now - self._heard[address][1] > _SILENCE:
                self._idle[address] = "is silent"
            elif worker["status"] != "running":
                self._idle[address] = f"is {worker['status'].replace('_', ' ')}"
            else:
                self._running.append(address)
                self.workers[address] = Worker(worker["nthreads"], worker["memory_limit"] or 0)
        self._next_look = now + min(_WORK_PER_LOOK * (now - began), 1)

    def _check_releases(self) -> None:
        """Refuse another fastcrf at the start. Later it is only left out: the work goes on."""

        def release_there() -> str:  # local, so that it is pickled whole and needs no fastcrf
            try:
                return __import__(
                    "fastcrf.distributed.worker_pool"
                ).distributed.worker_pool.release()
            except ImportError as error:
                return f"no fastcrf, or an older one ({error})"

        if not (new := sorted({*self._rested()} - self._checked - self._strangers.keys())):
            return
        try:
            answers = self.run(
                lambda: self.client.run(release_there, workers=new, on_error="return"), new
            )
        except Lost:
            return
        for address, theirs in answers.items():
            if theirs == release():
                self._checked.add(address)
            elif isinstance(theirs, OSError):  # it could not be reached
                self.rest(address)
            else:
                self._strangers[address] = mismatch(f"the worker {address}", theirs, release())
                if not self._has_begun:
                    raise self._strangers[address]
                log.warning("%s. Going on without it", self._strangers[address])


def _patience() -> float:
    dask = import_extra("dask", "dask")
    chosen = dask.config.get("distributed.scheduler.no-workers-timeout", None)
    return _PATIENCE if chosen is None else dask.utils.parse_timedelta(chosen)
