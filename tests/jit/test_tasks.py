import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from fastcrf.jit.compiler.translation import OPTIONS
from fastcrf.jit.tasks import bindable


@bindable
def look_up(index, table):
    return table[index]


def test_a_bound_call_keeps_its_arrays_alive_and_sees_their_changes():
    table = np.arange(5)
    call, reference = look_up(table), weakref.ref(table)
    del table
    gc.collect()
    reference()[3] = -(2**40)
    assert [call(1), call(3)] == [1, -(2**40)]


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_checks_reach_the_caller():
    with pytest.raises(IndexError, match="look_up"):
        look_up(np.arange(5))(5)


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert numba.njit(**OPTIONS)(lambda number: number + 2)(3) == 5
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_threads_share_a_model_one_sentence_at_a_time(fitted, words):
    X = words[0] * 50
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fitted.predict_single, X)) == fitted.predict(X)
