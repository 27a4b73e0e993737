import random
import runpy

import numpy as np
import pycrfsuite
import pytest
import sklearn_crfsuite
import usaddress

from fastcrf import CRF, load
from tests.support import GOLDEN, ROOT, tagged_words


def assert_tags_alike(path, model, X):
    tagger = pycrfsuite.Tagger()
    tagger.open(str(path))
    assert model.classes_ == tagger.labels()
    for x, labels, marginals in zip(X, model.predict(X), model.predict_proba(X), strict=True):
        assert labels == tagger.tag(x)
        expected = [[tagger.marginal(label, t) for label in model.classes_] for t in range(len(x))]
        np.testing.assert_allclose(marginals, expected, atol=1e-5)
    return tagger


def test_the_model_of_usaddress_tags_as_in_python_crfsuite():
    synthetic_address = runpy.run_path(ROOT / "examples" / "addresses.py")["synthetic_address"]
    draw = random.Random(0)
    X = [usaddress.tokens2features(synthetic_address(draw)[0]) for _ in range(400)]
    assert_tags_alike(usaddress.MODEL_PATH, load(usaddress.MODEL_PATH), X)


@pytest.mark.parametrize("params", [{}, {"c1": 0.5}, {"algorithm": "pa"}])
def test_an_exported_model_tags_alike_in_python_crfsuite(params, tmp_path):
    X, y = tagged_words(300)
    for number, token in enumerate(token for x in X for token in x):
        token["é" * (number % 40)] = str(number % 30)  # names of every length
    crf = CRF(**params).fit(X, y)
    crf.model_.to_crfsuite(tmp_path / "model")
    info = assert_tags_alike(tmp_path / "model", crf, X).info()
    assert info.state_features == pytest.approx(crf.state_features_, abs=1e-6)
    assert load(tmp_path / "model").predict_marginals(X) == crf.predict_marginals(X)


def test_models_without_attributes(tmp_path):
    data = [[{}, {}]], [["a", "b"]]
    CRF().fit(*data).to_crfsuite(tmp_path / "ours")
    sklearn_crfsuite.CRF(model_filename=str(tmp_path / "theirs")).fit(*data)
    for path in tmp_path.iterdir():
        assert_tags_alike(path, load(path), [[{"new": 1}, {}]])


def test_golden_file_opens():
    assert load(GOLDEN / "model.crfsuite").predict([[{"w": "the"}, {"w": "café"}]]) == [["D", "N"]]


@pytest.mark.parametrize(
    ("params", "token", "label", "reason"),
    [
        ({"n_features": 8}, "a", "x", "n_features"),
        ({}, "a", 1, "not all strings"),
        ({}, "a\0b", "x", "name holds a NUL"),
        ({}, "a", "x\0", "label holds a NUL"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(params, token, label, reason, tmp_path):
    crf = CRF(**params).fit([[[token], ["z"]]], [[label, "y"]])
    with pytest.raises(ValueError, match=f"cannot hold this model: .*{reason}"):
        crf.to_crfsuite(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_damage_gives_a_clear_error_or_a_valid_model(words, tmp_path):
    path, draw = tmp_path / "model", random.Random(0)
    sklearn_crfsuite.CRF(model_filename=str(path), min_freq=3).fit(*words)
    data, refused = path.read_bytes(), 0
    for size in [*range(60), *range(60, len(data), 53)]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="truncated"):
            load(path)
    for position in range(len(data)):
        byte = draw.choice([0, 255, 127, draw.randrange(256)])
        path.write_bytes(data[:position] + bytes([byte]) + data[position + 1 :])
        try:
            model = load(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert model.predict_proba(words[0][:1])[0].sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert 300 < refused < len(data)
