"""Threads leave the rest of the process as it was. Each test needs a process in which none ran."""

import os

import pytest

from fastcrf.jit.cores import usable_cores
from fastcrf.jit.threads import thread_count
from tests.support import run_python

SUM_ON_THREADS = """
        import numpy as np
        def sum_on_threads():
            from fastcrf.kernels.learn.scatter_gather import gather
            out = np.zeros(2)
            gather(2, np.array([[1.0, 2.0], [4.0, 8.0]]), np.array([1, 0]), out)
            return out.tolist() == [10, 5]
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_pytorchs_threads_and_the_start_method_are_left_alone():
    code = f"""{SUM_ON_THREADS}
        import multiprocessing, torch
        torch.set_num_threads(1)
        print(torch.get_num_threads(), sum_on_threads(), torch.get_num_threads())
        multiprocessing.set_start_method("spawn")
    """
    assert run_python(code) == "1 True 1"


@needs_fork
@pytest.mark.parametrize(
    "parent",
    [
        "import torch; torch.set_num_threads(2); torch.ones(1 << 22).exp().sum()",
        "import numba; numba.njit(parallel=True)(lambda a: a + 1)(np.ones(99))",
    ],
    ids=["torch", "prange"],
)
def test_a_child_may_import_fastcrf_after_its_parent_ran_openmp(parent):
    code = f"""{SUM_ON_THREADS}
        import os, signal
        {parent}
        if os.fork() == 0:
            signal.alarm(200)
            os._exit(0 if sum_on_threads() else 1)
        print(os.wait()[1])
    """
    assert run_python(code) == "0"


@pytest.mark.parametrize("value", ["1", "1,4"])
def test_openmps_limit_is_the_default_and_n_jobs_overrides_it(value, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert [thread_count(None), thread_count(-1), thread_count(2)] == [1, 1, min(2, usable_cores())]


def test_numbas_setting_is_the_default():
    import numba

    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert thread_count(None) == 1
    finally:
        numba.set_num_threads(before)
