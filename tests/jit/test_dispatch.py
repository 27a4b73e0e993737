import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from fastcrf.jit import dispatch
from fastcrf.jit.decorators import gil_kernel, kernel, step, step_by_type


class Plus(NamedTuple):
    amount: int


class Times(NamedTuple):
    amount: int


@step
def _add(how, number):
    return number + how.amount


@step
def _multiply(how, number):
    return number * how.amount


_apply = step_by_type({Plus: _add, Times: _multiply})


@kernel
def apply(how, number):
    return _apply(how, number)


@gil_kernel
def echo(value):
    return value


@kernel
def look_up(table, index):
    return table[index]


def test_each_type_of_argument_gets_its_own_code():
    for value in [3, True, 2.5, None, -(2**63), (1, (False, 0.5)), (1, 2)] * 2:
        assert repr(echo(value)) == repr(value)
    assert [echo(np.int8(-3)), echo(np.float32(0.5)), echo(np.True_)] == [-3, 0.5, True]


def test_tuples_of_one_shape_are_told_apart_by_class():
    assert [apply(how(3), 5) for how in (Plus, Times, Plus)] == [8, 15, 8]


def test_arrays_are_told_apart_by_type_rank_and_strides():
    grid = np.arange(-6, 6).reshape(3, 4)
    for table in (grid, grid.astype("f8"), grid.astype("i4"), grid.T, grid[::-1, ::2], grid):
        assert look_up(table, (2, 1)) == table[2, 1]
    assert look_up(grid.ravel(), 3) == -3


def test_read_only_arrays_and_subclasses_share_the_plain_code():
    table = np.arange(5, dtype=np.int64)
    look_up(table, 0)
    n_compiled, frozen = len(dispatch.compiled), np.frombuffer(table.tobytes(), np.longlong)
    assert [look_up(frozen, 4), look_up(table.view(np.recarray), 2)] == [4, 2]
    assert len(dispatch.compiled) == n_compiled


def test_what_a_kernel_cannot_take_is_refused():
    look_up(np.arange(5), 0)
    for table in (np.arange(5).astype(">i8"), np.array([None]), [1], "a"):
        with pytest.raises(TypeError, match="a kernel takes"):
            look_up(table, 0)
    with pytest.raises(OverflowError):
        look_up(np.arange(5), 2**64)


def test_a_call_leaks_no_references():
    table = np.arange(5)
    look_up(table.astype("f8"), 0)
    before = sys.getrefcount(table), sys.getrefcount(NotImplemented)
    for _ in range(100):  # in turn, so that each call first meets the other's code
        look_up(table, 1), look_up(table.astype("f8"), 0)
    assert (sys.getrefcount(table), sys.getrefcount(NotImplemented)) == before


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_checks_reach_the_caller():
    with pytest.raises(IndexError, match="look_up"):
        look_up(np.arange(5), 5)


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_collector_as_it_was(collecting, monkeypatch):
    monkeypatch.setattr("fastcrf.jit.store.read", lambda name: None)
    (gc.enable if collecting else gc.disable)()
    try:
        assert kernel(_add)(Plus(2), 3) == 5
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_threads_share_a_model_one_sentence_at_a_time(fitted, words):
    X = words[0] * 50
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fitted.predict_single, X)) == fitted.predict(X)
