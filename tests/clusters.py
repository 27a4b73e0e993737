"""Dask clusters of several processes on loopback."""

import contextlib
import os
import signal
import time
from unittest import mock

import dask
from distributed import Client, LocalCluster
from distributed.core import Status

_PATIENT = {  # on a loaded machine, a killed worker's replacement may take its time
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.comm.timeouts.connect": "300s",
}


@contextlib.contextmanager
def local_client(n_workers, **options):
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "memory_limit": 0} | options
    # Without the second address, the scheduler would still serve its status on a fixed port.
    options |= {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        # Dask sets OMP_NUM_THREADS=1 and more in this process, for its workers to inherit.
        mock.patch.dict(os.environ),
        dask.config.set(_PATIENT),
        LocalCluster(n_workers=n_workers, **options) as local,
        Client(local, timeout=300, set_as_default=False) as client,
    ):
        yield client


def eventually(condition):
    """Wait for a condition. The deadline counts tries, so a stalled machine does not reach it."""
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("the condition never held")


def running(client):
    return sorted(worker.address for worker in client.cluster.scheduler.running.copy())


def set_paused(client, address, is_paused):
    """Do what Dask does to a worker that is short of memory."""

    def change(dask_worker):
        dask_worker.status = Status.paused if is_paused else Status.running

    client.run(change, workers=[address])
    eventually(lambda: (address in running(client)) != is_paused)


@contextlib.contextmanager
def killer(client):
    """Yield a function that kills a worker, once. In the end, wait for its replacement."""
    nannies = client.cluster.workers.values()  # one that is still starting would not start again
    eventually(lambda: all(nanny.process.status == Status.running for nanny in nannies))
    pids, killed = client.run(os.getpid), []

    def kill(address):
        if not killed:
            killed.append(address)
            os.kill(pids[address], getattr(signal, "SIGKILL", signal.SIGTERM))

    yield kill
    assert killed
    eventually(lambda: len({*running(client)} - {*killed}) == len(pids))
