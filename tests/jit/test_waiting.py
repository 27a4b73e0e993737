import signal
import time

import pytest

from fastcrf.core.interrupts import check_ctrl_c, deferring_signals
from fastcrf.jit import dispatch, waiting
from fastcrf.jit.compiler import objects, translation
from fastcrf.jit.decorators import kernel, step
from tests.support import run_python


@step
def _twice(number):
    return 2 * number


class InterruptedWhenDropped:
    """An exception in a destructor is swallowed, as in one of LLVM's callbacks."""

    def __del__(self):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    "place", [(translation, "check_ctrl_c"), (objects, "_assembled"), (dispatch, "link")]
)
def test_ctrl_c_while_compiling_is_never_lost_and_spoils_nothing(place, monkeypatch):
    def add_three(number):
        return _twice(number) + 3

    original, compiled = getattr(*place), kernel(add_three)
    monkeypatch.setattr("fastcrf.jit.store.read", lambda name: None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*place, lambda *given: [InterruptedWhenDropped() and 0, original(*given)][1])
        compiled(1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert compiled(1) == 5


def test_a_users_own_handler_gets_the_signal_once():
    seen = []
    before = signal.signal(signal.SIGINT, lambda *_: seen.append("handled"))
    try:
        with deferring_signals():
            signal.raise_signal(signal.SIGINT)
            check_ctrl_c()
            seen.append("finished")
    finally:
        signal.signal(signal.SIGINT, before)
    assert seen == ["finished", "handled"]


@pytest.mark.parametrize(("patience", "lines"), [(0.0, 1), (1000.0, 0)])
def test_long_compiling_is_explained_once(patience, lines, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_patience", patience)
    for _ in range(3):
        with waiting.explained():
            time.sleep(0.2)
    assert capsys.readouterr().err == (waiting.NOTICE + "\n") * lines


def test_kernels_compile_although_numbas_jit_is_disabled(tmp_path):
    code = """
        import numba, numpy as np
        from fastcrf.kernels.learn.scatter_gather import gather
        out = np.zeros(2)
        gather(2, np.array([[1.0, 2.0], [4.0, 8.0]]), np.array([1, 0]), out)
        print(*out, numba.config.DISABLE_JIT)
    """
    assert run_python(code, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path)) == "10.0 5.0 1"
