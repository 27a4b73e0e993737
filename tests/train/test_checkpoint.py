import errno
import pickle
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from fastcrf import CRF, Model, load
from fastcrf.io.stored import container
from fastcrf.predict.predictor import weights_of
from fastcrf.train import checkpoint, loop
from tests.support import GOLDEN, ROOT, model_with, tagged_words

DEV = tagged_words(30, seed=1)


def at_iterations(numbers, action):
    """Return a context in which a fit calls `action` as it records these iterations."""
    record_of = loop.record_of

    def acting(number, result):
        if number in numbers:
            action()
        return record_of(number, result)

    return mock.patch.object(loop, "record_of", acting)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def interrupted_at(iteration, crf, *data):
    with at_iterations({iteration}, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        crf.fit(*data)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"c1": 0.1, "early_stopping": 9},
        {"algorithm": "l2sgd", "c1": 0.1},
        {"algorithm": "pa"},
        {"algorithm": "arow", "early_stopping": 9},
    ],
    ids=str,
)
def test_ctrl_c_and_resume_gives_the_same_bits(params, words, tmp_path):
    unbroken = CRF(**params, max_iterations=15).fit(*words, *DEV)
    crf = CRF(**params, max_iterations=15, checkpoint=tmp_path / "checkpoint")
    for iteration in (2, 7):
        interrupted_at(iteration, crf, *words, *DEV)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    for _ in range(2):  # the second finds it finished
        assert pickle.dumps(crf.fit(*words, *DEV).model_) == pickle.dumps(unbroken.model_)
        assert [r | {"seconds": 0} for r in crf.history_] == [
            r | {"seconds": 0} for r in unbroken.history_
        ]


def test_another_fit_is_refused_with_the_difference(words, tmp_path):
    crf = CRF(c2=0.5, max_iterations=2, checkpoint=tmp_path / "checkpoint").fit(*words)
    with pytest.raises(
        ValueError, match=r"another fit: data was 60 sequences .* and is 59 sequences"
    ):
        crf.fit(words[0][1:], words[1][1:])
    with pytest.raises(ValueError, match=r"another fit: c2 was 0\.5 and is 2\.0\. Repeat"):
        crf.set_params(c2=2).fit(*words)
    (tmp_path / "checkpoint").write_bytes(checkpoint.FORMAT.magic)
    with pytest.raises(ValueError, match="truncated"):
        crf.fit(*words)


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd", "pa"])
def test_golden_checkpoints_resume(algorithm, tmp_path):
    X, y = [[["a"], ["b"], ["a", "c"]], [["b"], ["c"]]], [["p", "q", "q"], ["p", "q"]]
    path = shutil.copy(GOLDEN / f"checkpoint-{algorithm}-1", tmp_path)
    resumed, unbroken = (
        CRF(algorithm, max_iterations=6, checkpoint=p).fit(X, y) for p in (path, None)
    )
    assert resumed.history_[0]["seconds"] == 1234  # so it did not start afresh
    np.testing.assert_allclose(resumed.predict_proba(X)[0], unbroken.predict_proba(X)[0], atol=0.02)


def test_a_golden_warm_and_careful_checkpoint_is_extended(tmp_path):
    X, y = [[{"a": 1e6}, {"b": 1}, {"a": 2, "c": 1}], [{"b": 1}]], [["p", "q", "q"], ["p"]]
    path = shutil.copy(GOLDEN / "checkpoint-careful-2", tmp_path)
    with pytest.raises(ValueError, match="the start was weights"):
        CRF(checkpoint=path).fit(X, y)
    crf = CRF(warm_start=True, checkpoint=path)
    crf.model_ = Model(replace(weights_of(model_with(np.eye(2))), classes=("p", "q")))
    assert crf.fit(X, y).history_[0]["seconds"] == 1234
    assert crf.loss_ == pytest.approx(CRF().fit(X, y).loss_, rel=1e-4)


@pytest.mark.parametrize(("phase", "value"), [("lbfgs", 3), ("careful", 1e6)])
def test_golden_checkpoints_that_name_their_phase_resume(phase, value, tmp_path):
    X, y = [[{"a": value}, {"b": 1}, {"a": 2, "c": 1}], [{"b": 1}]], [["p", "q", "q"], ["p"]]
    path = shutil.copy(GOLDEN / f"checkpoint-{phase}-3", tmp_path)
    crf = CRF(c1=0.1, checkpoint=path).fit(X, y)
    assert crf.history_[0]["seconds"] == 1234 and crf.history_[2]["solver"] == phase
    assert crf.loss_ == pytest.approx(CRF(c1=0.1).fit(X, y).loss_, rel=1e-4)


def test_a_golden_checkpoint_keeps_its_account_of_the_limit(tmp_path):
    X, y = [[{"a": 3}, {"b": 1}, {"a": 2, "c": 1}], [{"b": 1}]], [["p", "q", "q"], ["p"]]
    path, params = shutil.copy(GOLDEN / "checkpoint-lbfgs-4", tmp_path), {"c1": 0.01, "c2": 0.001}
    crf = CRF(**params, max_iterations=20, checkpoint=path).fit(X, y)
    unbroken = CRF(**params, max_iterations=20).fit(X, y)
    assert crf.history_[0]["seconds"] == 1234
    assert crf.history_[3]["loss"] == pytest.approx(unbroken.history_[3]["loss"], rel=1e-4)


def test_a_released_checkpoint_that_met_its_limit_is_extended(words, tmp_path):
    path = tmp_path / "checkpoint"
    first = CRF(max_iterations=3, checkpoint=path).fit(*words).history_
    _, header, arrays = container.decode(checkpoint.FORMAT, path.read_bytes(), "")
    del header["identity"]["the start"]
    released = container.Contents(1, header | {"finished": True}, {"best": arrays["best"]})
    path.write_bytes(container.encode(checkpoint.FORMAT, released))
    crf = CRF(checkpoint=path).fit(*words)
    assert crf.history_[:3] == first
    assert crf.loss_ == pytest.approx(CRF().fit(*words).loss_, rel=1e-5)


def without_times(crf):
    return pickle.dumps(crf.model_), [r | {"seconds": 0} for r in crf.history_]


@pytest.mark.parametrize("params", [{}, {"c1": 0.1}, {"algorithm": "l2sgd"}, {"algorithm": "pa"}])
@pytest.mark.parametrize("factor", [1, 1e9])
def test_a_higher_limit_extends_a_fit(params, factor, words, tmp_path):
    X, y = [[t | {"size": t["size"] * factor + factor} for t in x] for x in words[0]], words[1]
    crf = CRF(**params, checkpoint=tmp_path / "checkpoint")
    first = crf.set_params(max_iterations=3).fit(X, y).history_[0]
    for limit in (14, 30, 60):
        crf.set_params(max_iterations=limit).fit(X, y)
        ours, afresh = map(without_times, (crf, CRF(**params, max_iterations=limit).fit(X, y)))
        assert ours[0] == afresh[0] and crf.n_iter_ <= limit
        if limit < 20 or "algorithm" in params:  # or the same steps make other iterations
            assert ours[1] == afresh[1]
    assert crf.history_[0] == first  # with its seconds
    with pytest.raises(ValueError, match=r"max_iterations was .* and is 2"):
        crf.set_params(max_iterations=2).fit(X, y)


def test_the_start_is_part_of_the_fit(words, tmp_path):
    path = tmp_path / "checkpoint"
    warm, plain = (CRF(max_iterations=2, warm_start=True, checkpoint=p) for p in (path, None))
    for _ in range(3):
        assert warm.fit(*words).loss_ == plain.fit(*words).loss_
    with pytest.raises(ValueError, match=r"the start was weights with the digest .* and is zero"):
        CRF(max_iterations=2, checkpoint=path).fit(*words)

    path.unlink()
    CRF(max_iterations=2, checkpoint=path).fit(*words)
    with pytest.raises(ValueError, match="the start was zero and is weights"):
        warm.fit(*words)
    assert warm.loss_ == plain.loss_


def test_a_full_disk_loses_no_fit(words, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = CRF().fit(*words).predict(words[0])
    monkeypatch.setattr("os.fsync", fail)
    for name in ("checkpoint", "model_filename"):
        with pytest.warns(UserWarning, match=f"{name} could not be written: .*No space.*file"):
            crf = CRF(**{name: tmp_path / "file"}).fit(*words)
        assert crf.predict(words[0]) == expected and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_the_same_command_after_a_kill(name, tmp_path):
    number = getattr(signal, name)
    rows = (zip(*pair, strict=True) for pair in zip(*tagged_words(3000), strict=True))
    text = "\n".join(
        "".join(f"{t['rare']} {t['hint']} {label}\n" for t, label in row) for row in rows
    )
    (tmp_path / "data").write_text(text)

    def command(model, *more):
        flags = ["--algorithm", "l2sgd", "--max-iterations", "120", "--period", "0", "-q", *more]
        return [
            sys.executable,
            "-m",
            "fastcrf",
            "train",
            tmp_path / "data",
            "-m",
            tmp_path / model,
            *flags,
        ]

    broken = command("broken", "--checkpoint", tmp_path / "checkpoint")
    with subprocess.Popen(broken, cwd=ROOT) as process:
        while not (tmp_path / "checkpoint").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == -number and not (tmp_path / "broken").exists()
    for line in (broken, command("unbroken")):
        subprocess.run(line, cwd=ROOT, check=True)
    assert (tmp_path / "broken").read_bytes() == (tmp_path / "unbroken").read_bytes()
    assert len(load(tmp_path / "broken").classes_) == 4
