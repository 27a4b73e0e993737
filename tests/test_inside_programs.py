"""Interrupts, other threads, forks and the end of the main thread."""

import functools
import gc
import inspect
import itertools
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fastcrf
from fastcrf import CRF
from fastcrf.compat.overrides import Overridable
from fastcrf.core.concurrency import map_on_threads
from fastcrf.predict.predictor import Predictor
from fastcrf.pycrfsuite import Tagger
from tests.support import run_python, tagged_words

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
HOLDING_STATE = "estimator.py", "stream.py", "stream_store.py", "vocabulary.py"


def interrupted(action, n_lines):
    """Raise KeyboardInterrupt after so many lines of the code that holds a stream's state."""
    lines = iter(range(n_lines))

    def trace(frame, event, _):
        if event == "line" and next(lines, None) is None:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.endswith(HOLDING_STATE) else None

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(earlier)
    return False


@pytest.mark.parametrize("begin", [CRF.fit, CRF.partial_fit])
def test_partial_fit_is_all_or_nothing_at_every_line(begin):
    first, second, third = (tagged_words(4, n_labels=3 + k, seed=k) for k in range(3))

    def start():
        return begin(CRF(max_iterations=2, edge_features=["hint"], n_jobs=1), *first)

    def view(crf):
        stored = pickle.loads(pickle.dumps(crf))
        now = stored.classes_, stored.state_features_, stored.n_iter_, stored.loss_
        return now, pytest.approx(crf.partial_fit(*third).state_features_, abs=1e-6)

    (before, _), (after, _) = view(start()), view(start().partial_fit(*second))
    continued = {
        True: start().partial_fit(*third).state_features_,
        False: start().partial_fit(*second).partial_fit(*third).state_features_,
    }
    for n_lines in itertools.count():
        crf = start()
        if not interrupted(functools.partial(crf.partial_fit, *second), n_lines):
            break
        now, later = view(crf)
        assert now in (before, after) and continued[now == before] == later, n_lines
    assert n_lines > 100


def test_threads_may_predict_and_teach_at_once():
    crf, done, x = CRF(n_jobs=1).partial_fit([[["w"]]], [["0"]]), threading.Event(), [["w"], ["7"]]

    def teach(k):  # each batch brings a label, and so changes the shape of every answer
        crf.partial_fit([[[str(k)]]], [[str(k)]])
        assert str(k) in crf.attributes_

    def ask():
        while not done.is_set():
            assert sum(crf.predict_marginals([x])[0][1].values()) == pytest.approx(1)
            assert crf.predict_pairwise([x])[0].sum() == pytest.approx(1)
            assert len(crf.predict_nbest([x], 1)[0][0][0]) == len(crf.predict_single(x)) == 2

    warm = CRF(n_jobs=1).partial_fit([[["w"]]], [["0"]])
    for k in range(1, 16):  # compiling beside busy threads would take three times as long
        warm.partial_fit([[[str(k)]]], [[str(k)]]).predict_marginals([x])
        warm.predict_pairwise([x]), warm.predict_nbest([x], 1), warm.predict_single(x)
    interval = sys.getswitchinterval()
    with ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(ask) for _ in range(2)]
        sys.setswitchinterval(1e-5)
        try:
            list(pool.map(teach, range(1, 16)))
        finally:
            sys.setswitchinterval(interval)
            done.set()
    assert [reader.result() for reader in readers] == [None, None] and gc.isenabled()
    assert sorted(map(int, crf.classes_)) == list(range(16)) and crf.n_iter_ == 16


def test_every_prediction_method_keeps_to_one_model():
    public = {name for name, _ in inspect.getmembers(Predictor) if not name.startswith("_")}
    assert public - set(vars(Overridable)) == {"save", "to_crfsuite", "to_wapiti"}  # look only once


@needs_fork
@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("predict.emission_cache", "grown"),  # under the lock of the cached words
        ("predict.lattice_builder", "QuickTagger"),  # in a lazy attribute
        ("train.stream", "pass_once"),  # under an estimator's lock
        ("jit.dispatch", "link"),  # while a kernel is loaded
    ],
)
def test_a_child_works_whatever_another_thread_was_doing(module, name):
    code = f"""
        import os, signal, threading, time
        import fastcrf.{module} as module
        from fastcrf import CRF

        crf, inside, original = CRF(features="text", n_jobs=1), threading.Event(), module.{name}

        def slowly(*arguments):
            if not inside.is_set():
                inside.set()
                time.sleep(0.5)
            return original(*arguments)

        def work():
            crf.partial_fit([["a", "b"]] * 9, ["AB"] * 9)
            return crf.predict([["a", "b"]]) == [["A", "B"]]

        module.{name} = slowly
        threading.Thread(target=work).start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(200)
            os._exit(not work())
        print(os.wait()[1])
    """
    assert run_python(code) == "0"


def test_a_thread_may_outlive_the_main_one(tmp_path):
    code = f"""
        import threading
        from fastcrf import CRF, Corpus
        from tests.support import tagged_words

        def work():
            threading.main_thread().join()
            X, y = tagged_words(2000)
            corpus = Corpus.build(X, y, path={str(tmp_path / "corpus")!r})
            for options in ({{}}, {{"algorithm": "l2sgd", "hogwild": True}}):
                print(CRF(max_iterations=3, n_jobs=2, **options).fit(corpus).score(X, y) > 0.5)

        threading.Thread(target=work).start()
    """
    assert run_python(code).split() == ["True", "True"]


def test_mapping_on_threads_keeps_the_order_and_passes_errors_on():
    n_threads = threading.active_count()
    assert list(map_on_threads(str, range(9), 3)) == list("012345678")
    with pytest.raises(ZeroDivisionError):
        list(map_on_threads(lambda k: 1 / k, range(-4, 4), 3))
    assert threading.active_count() == n_threads


def test_showing_an_estimator_builds_none_of_its_weights(words):
    crf = CRF(max_iterations=2).fit(*words)
    assert "CRF" in crf._repr_mimebundle_()["text/html"]
    assert "state_features_" in dir(crf) and "_views" not in vars(crf.model_)


@pytest.mark.parametrize("url", ["s3://bucket/file", Path("gs://bucket/file")], ids=str)
def test_a_url_is_said_to_be_unsupported(fitted, url):
    peers = Tagger().open, lambda path: CRF(model_filename=path).predict([[]])
    for call in fastcrf.load, fastcrf.read, fastcrf.Corpus.open, fitted.save, *peers:
        with pytest.raises(ValueError, match="are not supported"):
            call(url)
