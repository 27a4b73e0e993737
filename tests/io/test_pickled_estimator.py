import gzip
import os
import pickle

import joblib
import numpy as np
import pytest
import sklearn_crfsuite
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

import fastcrf
from fastcrf.cli.main import main
from fastcrf.io.stored.pickled_estimator import model_bytes
from tests.support import GOLDEN, run_python


@pytest.fixture(scope="module")
def theirs(words):
    crf = sklearn_crfsuite.CRF(c1=np.float64(0.1), max_iterations=3).fit(*words, *words)
    arrays = [np.arange(5.0), np.array(["ab", "c"]), np.array([None, {1}]), np.zeros((0, 2))]
    crf.__dict__ = {"arrays": arrays, **vars(crf)}
    return crf


def assert_opens(path, crf, X):
    assert fastcrf.load(path).predict(X) == list(crf.predict(X))


@pytest.mark.parametrize("protocol", range(6))
def test_every_protocol(protocol, theirs, fitted, words, tmp_path):
    for crf in (theirs, fitted, fitted.model_):
        (tmp_path / "crf").write_bytes(pickle.dumps(crf, protocol))
        assert_opens(tmp_path / "crf", crf, words[0])


@pytest.mark.parametrize("compress", [0, 1, 3, 9, "gzip", "bz2", "xz", "lzma"])
def test_joblib(compress, theirs, words, tmp_path):
    joblib.dump(theirs, tmp_path / "crf", compress)
    assert_opens(tmp_path / "crf", theirs, words[0])


def test_convert(theirs, words, tmp_path):
    joblib.dump(theirs, tmp_path / "crf")
    assert main(["convert", str(tmp_path / "crf"), str(tmp_path / "model")]) == 0
    assert_opens(tmp_path / "model", theirs, words[0])
    assert fastcrf.load(GOLDEN / "estimator-1.pickle").classes_


def test_nothing_in_it_is_run(theirs, words, tmp_path, monkeypatch):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    monkeypatch.setattr(theirs, "c2", Trap())
    (tmp_path / "crf").write_bytes(pickle.dumps(theirs))
    (tmp_path / "trap").write_bytes(pickle.dumps(Trap()))
    assert_opens(tmp_path / "crf", theirs, words[0])
    with pytest.raises(ValueError, match="mkdir"):
        fastcrf.load(tmp_path / "trap")
    assert not (tmp_path / "ran").exists()


def test_anything_else_is_refused(theirs, tmp_path):
    whole = pickle.dumps(theirs)
    for data, message in [
        (pickle.dumps(make_pipeline(theirs)), "sklearn.pipeline.Pipeline"),
        (pickle.dumps({"crf": theirs}), "pickle of 'dict'"),
        (pickle.dumps([1]), "pickle of 'list'"),
        (pickle.dumps(sklearn_crfsuite.CRF()), "not fitted"),
        (pickle.dumps(fastcrf.CRF()), "not fitted"),
        (pickle.dumps(sklearn_crfsuite.CRF(model_filename="there")), "load 'there'"),
        (whole[:-9], "truncated"),
        (gzip.compress(whole)[:-30], "truncated"),
        (gzip.compress(b"word label"), "no pickle"),
        (gzip.compress(whole + bytes(40 << 20)), "expands"),
        (b"BZh, said the bee", "not a model"),
    ]:
        (tmp_path / "crf").write_bytes(data)
        with pytest.raises(ValueError, match=message):
            fastcrf.load(tmp_path / "crf")


@given(changes=st.lists(st.tuples(st.integers(2, 1500), st.integers(0, 255)), max_size=4))
def test_damage_gives_the_model_or_a_value_error(changes, theirs):
    data = bytearray(pickle.dumps(theirs))
    expected = model_bytes(bytes(data), "file")
    for position, byte in changes:
        data[position] = byte
    try:
        assert len(model_bytes(bytes(data), "file")) == len(expected)
    except ValueError as error:
        assert str(error).startswith("file ")


def test_unpickling_with_our_class_in_place_of_theirs(theirs, words, monkeypatch):
    data = pickle.dumps(theirs)
    monkeypatch.setattr(sklearn_crfsuite.estimator, "CRF", fastcrf.CRF)
    crf = pickle.loads(data)
    assert (type(crf), crf.c1, crf.max_iterations) == (fastcrf.CRF, 0.1, 3)
    assert pickle.loads(pickle.dumps(crf)).predict(words[0]) == list(theirs.predict(words[0]))


def test_unpickling_under_an_alias_without_their_libraries(theirs, words, tmp_path):
    joblib.dump(make_pipeline(theirs), tmp_path / "crf")
    code = f"""
        import sys, joblib, fastcrf
        sys.modules.update(sklearn_crfsuite=fastcrf, pycrfsuite=None)
        crf = joblib.load({str(tmp_path / "crf")!r})[-1]
        print(type(crf) is fastcrf.CRF is fastcrf.estimator.CRF, crf.predict_single({words[0][0]}))
    """
    assert run_python(code) == f"True {theirs.predict_single(words[0][0])}"
