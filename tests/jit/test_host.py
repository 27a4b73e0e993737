"""What the program around us has chosen stays as it was. Each test needs a process of its own."""

import ctypes.util
import sys
import threading
import time

import numpy as np
import pytest
import threadpoolctl

from fastcrf.jit import cores, pool
from fastcrf.jit.threads import thread_count
from fastcrf.kernels.learn.scatter_gather import gather
from tests.support import run_python

FIT = """
        import hashlib, os, pickle, sys, threading, numpy as np
        from fastcrf import CRF
        from tests.support import tagged_words
        def fit():
            model = CRF(c1=0.1, max_iterations=8, n_jobs=2).fit(*tagged_words(3000)).model_
            return hashlib.md5(pickle.dumps(model)).hexdigest()
        def has_helpers():
            from fastcrf.jit import pool
            return pool.launcher.cache_info().currsize > 0 and not pool._can_share_layer()
"""
needs_two_cores = pytest.mark.skipif(cores.usable_cores() < 2, reason="needs two cores")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture(scope="module")
def usual_bits():
    code = f"""{FIT}
        bits = fit()
        import numba
        try:
            print(numba.threading_layer())
        except ValueError:  # it has not been started
            print(bits)
    """
    return run_python(code)


@needs_linux
@needs_two_cores
@pytest.mark.parametrize("layer", ["omp", "tbb", "workqueue"])
def test_every_layer_and_a_fork_give_the_same_bits_beside_the_programs_own_threads(
    layer, usual_bits
):
    if not ctypes.util.find_library({"omp": "gomp", "tbb": "tbb", "workqueue": "c"}[layer]):
        pytest.skip(f"needs {layer}")
    code = f"""{FIT}
        import numba
        own = numba.njit(parallel=True, nogil=True)(lambda a: (a + 1).sum())
        done = threading.Event()
        own(np.ones(99))
        def other():
            while not done.wait(0.001):
                own(np.ones(10**5))
        (thread := threading.Thread(target=other)).start()
        try:
            print(fit(), has_helpers(), flush=True)
        finally:
            done.set()
        thread.join()
        if os.fork() == 0:
            print(fit(), has_helpers(), flush=True)
            os._exit(0)
        os.wait()
    """
    found = run_python(code, NUMBA_THREADING_LAYER=layer).split()
    assert found == [usual_bits, str(layer == "workqueue"), usual_bits, "True"]
    assert len(usual_bits) == 32  # and no layer's name


@needs_linux
@needs_two_cores
def test_binding_by_openmp_costs_no_cores():
    code = """
        import sklearn.base
        from fastcrf.jit.cores import usable_cores
        print(usable_cores())
    """
    assert run_python(code, OMP_PROC_BIND="true") == str(cores.usable_cores())


@needs_linux
@needs_two_cores
def test_limits_and_binding_are_seen_whenever_openmp_is_loaded():
    if not ctypes.util.find_library("gomp"):
        pytest.skip("needs omp")
    code = """
        import numba, threadpoolctl
        from fastcrf.jit.threads import thread_count
        with threadpoolctl.threadpool_limits(1):  # with no OpenMP yet
            print(thread_count(None))
        numba.get_num_threads()  # loads it
        print(thread_count(2))
    """
    assert run_python(code, OMP_PROC_BIND="true", NUMBA_THREADING_LAYER="omp").split() == ["1", "2"]


@needs_linux
def test_a_fork_does_not_hang_beside_a_fit_that_uses_blas():
    code = """
        import faulthandler, os, threading, time, numpy as np
        from fastcrf import CRF
        X = list(np.random.default_rng(0).normal(size=(300, 20, 30)))
        def fit():
            CRF(max_iterations=1).fit(X, [x[:, :9].argmax(1) for x in X])
        fit()
        faulthandler.dump_traceback_later(120, exit=True)
        (thread := threading.Thread(target=lambda: [fit() for _ in range(20)])).start()
        statuses = set()
        while thread.is_alive():
            time.sleep(0.005)
            statuses.add(os.waitpid(os.fork() or os._exit(0), 0)[1])
        print(statuses)
    """
    assert run_python(code) == "{0}"


@needs_two_cores
def test_threadpool_limits_is_the_default():
    with threadpoolctl.threadpool_limits(1):
        if {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} != {1}:
            pytest.skip("threadpoolctl cannot read its limit back here, as from Wine's OpenMP")
        assert (thread_count(None), thread_count(2)) == (1, 2)
    assert thread_count(None) > 1


@needs_linux
@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "300", "cpu/a/cpu.cfs_period_us": "100"}),
    ],
)
def test_a_quota_below_the_root_is_found(tmp_path, monkeypatch, line, files):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    assert cores._quota.__wrapped__() == 3


def test_each_chunk_runs_once_whenever_helpers_come_and_go(monkeypatch):
    monkeypatch.setattr(pool, "_can_share_layer", lambda: False)
    monkeypatch.setattr(pool._budget, "allowed", lambda wanted, now: wanted)
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 0.002)
    random = np.random.default_rng(0)
    for n_chunks, size in random.integers(2, (7, 300), (2000, 2)).tolist():
        out = np.zeros(size)
        gather(n_chunks, np.ones((n_chunks, size)), np.arange(size), out)
        assert (out == n_chunks).all()
        time.sleep(0.005 * (size < 9))
    for thread in threading.enumerate():
        if thread.name == "fastcrf":
            thread.join(30)
    assert not pool._alarms
