import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
import pytest

from fastcrf import CRF
from fastcrf.jit.cores import usable_cores
from fastcrf.jit.threads import balanced_cuts, thread_count
from fastcrf.kernels.learn.scatter_gather import scatter
from tests.support import run_python, tagged_words


def test_fits_and_predictions_from_many_threads_give_the_same_bits():
    X, y = tagged_words(2000)

    def fit_and_predict(_):
        crf = CRF(max_iterations=5).fit(X, y)
        return pickle.dumps(crf.model_), np.concatenate(crf.predict_proba(X)).tobytes()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(fit_and_predict, range(16))) == {fit_and_predict(0)}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_threads_and_forked_children_after_a_fit(layer):
    code = """
        import os
        from concurrent.futures import ThreadPoolExecutor
        from fastcrf import CRF
        from tests.support import tagged_words

        X, y = tagged_words(3000)
        crf = CRF(max_iterations=5).fit(X, y)
        expected = crf.predict(X)
        with ThreadPoolExecutor(8) as pool:
            print(all(result == expected for result in pool.map(crf.predict, [X] * 32)))
        if os.fork() == 0:
            same = crf.predict(X) == expected and CRF(max_iterations=5).fit(X, y).loss_ == crf.loss_
            os._exit(0 if same else 1)
        print(os.wait()[1])
    """
    assert run_python(code, NUMBA_THREADING_LAYER=layer).split() == ["True", "0"]


def test_the_callers_thread_setting_is_kept():
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    CRF(max_iterations=1).fit(*tagged_words(2000))
    assert numba.get_num_threads() == 1
    numba.set_num_threads(before)


def test_joblib_workers_share_the_cores():
    counts = joblib.Parallel(2)(joblib.delayed(thread_count)(None) for _ in range(2))
    assert counts == [max(1, joblib.cpu_count() // 2)] * 2


def test_n_jobs(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = usable_cores()
    counts = [thread_count(n) for n in (None, -1, -2, -999, 1, 999)]
    assert counts == [cores, cores, max(1, cores - 1), 1, 1, cores]


def test_chunks_balance_tokens_not_sequences():
    assert balanced_cuts(np.array([0, 0, 90, 120, 150, 180, 180]), 2).tolist() == [0, 2, 6]


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
@pytest.mark.parametrize("n_chunks", [1, 2])
def test_bounds_checks_reach_the_caller(n_chunks):
    weights, cells = np.ones((2, 4), np.float32)
    with pytest.raises(IndexError, match="scatter"):
        scatter(
            n_chunks, weights, np.arange(1, 5, dtype=np.uint32), cells, np.ones((n_chunks, 4), "f4")
        )
