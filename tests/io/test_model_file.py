import errno
import json
import os

import numpy as np
import pytest

from fastcrf import CRF, load
from fastcrf.io.stored import container, model_file
from tests.support import GOLDEN


@pytest.fixture
def path(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("params", [{}, {"n_features": 50}, {"dtype": "float64"}, {"c1": 1e9}])
def test_a_loaded_model_gives_the_same_bits(params, words, tmp_path):
    crf = CRF(**params).fit(*words)
    crf.save(tmp_path / "model")
    assert load(tmp_path / "model").predict_marginals(words[0]) == crf.predict_marginals(words[0])


def test_a_loaded_model_knows_its_matrix_width(tmp_path):
    CRF().fit([np.eye(2)], [["a", "b"]]).save(tmp_path / "model")
    with pytest.raises(ValueError, match="3 columns, but 2"):
        load(tmp_path / "model").predict([np.eye(3)])


@pytest.mark.parametrize("name", sorted(path.stem for path in GOLDEN.glob("*.fcrf")))
def test_golden_models_open(name):
    expected = json.loads((GOLDEN / f"{name}.json").read_text("utf-8"))
    model = load(GOLDEN / f"{name}.fcrf")
    assert model.classes_ == expected["classes"]
    np.testing.assert_allclose(
        model.predict_proba([expected["x"]])[0], expected["proba"], atol=1e-6
    )


def test_every_truncation_is_reported(path):
    data = path.read_bytes()
    for size in [*range(40), *range(40, len(data), 97), len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"model is truncated"):
            load(path)


def test_every_alteration_is_reported(path):
    data = path.read_bytes()
    flipped = (
        data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]
        for at in [*range(40), *range(40, len(data), 97), len(data) - 1]
    )
    for altered in (*flipped, data + b"\n"):
        path.write_bytes(altered)
        with pytest.raises(ValueError, match="altered"):
            load(path)


def test_a_newer_version_is_reported(path):
    contents = container.decode(model_file.FORMAT, path.read_bytes(), "")
    path.write_bytes(container.encode(model_file.FORMAT, contents._replace(version=99)))
    with pytest.raises(ValueError, match=r"version 99, newer .* upgrade"):
        load(path)


def test_bad_contents_under_a_good_checksum_never_reach_a_kernel(path, words):
    data, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        contents = container.decode(model_file.FORMAT, data, "")
        name = random.choice(list(contents.arrays))
        array = contents.arrays[name]
        match random.integers(4):
            case 0:
                array.view(np.uint8).flat[random.integers(array.nbytes)] = random.integers(256)
            case 1:
                contents.arrays[name] = random.choice([np.ravel, np.atleast_2d])(array[:-1])
            case 2:
                contents.arrays[name] = array.astype(random.choice(["i8", "f8"]))
            case 3:
                junk = [None, -1, 3, "x", [], [[]], {}][random.integers(7)]
                contents.header[random.choice(list(contents.header))] = junk
        path.write_bytes(container.encode(model_file.FORMAT, contents))
        try:
            model = load(path)
        except ValueError as error:
            assert "not a valid" in str(error)
            refused += 1
        else:
            assert np.isfinite(np.concatenate(model.predict_proba(words[0]))).all()
    assert 100 < refused < 300


def test_a_failed_save_leaves_the_old_file_and_no_other(path, fitted, monkeypatch):
    path.write_bytes(b"old")

    def disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*model"):
        fitted.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"
