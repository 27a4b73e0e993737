"""Small things that programs do with the peers' results and files."""

import copy
import json
import os
import pickle

import numpy as np
import pycrfsuite
import pytest
import sklearn_crfsuite

import fastcrf
from fastcrf import pycrfsuite as ours
from fastcrf.compat import recent_models
from tests.support import model_with

X, Y = [[{"w": "cats"}, {"w": "eat"}, {"w": "fish"}]], [["N", "V", "N"]]


@pytest.mark.parametrize("kind", [list, iter])
@pytest.mark.parametrize(
    "use",
    [
        lambda p: np.sum(p[0] == "N"),
        lambda p: np.sum(p[0][1:] != "N"),
        lambda p: np.sum(p[:1] == "N"),
        lambda p: (p == "V").tolist(),
        lambda p: list(p[0][p[0] == "N"]),
        lambda p: (p[0].tolist(), p[0].shape, list(p.flatten()), "V" in p, "X" in p),
    ],
)
def test_rows_do_what_the_peers_arrays_do(use, kind):
    theirs, own = (module.CRF(c2=0.01).fit(X, Y) for module in (sklearn_crfsuite, fastcrf))
    assert use(own.predict(kind(X))) == use(theirs.predict(X))


def test_rows_stay_lists():
    crf = fastcrf.CRF(c2=0.01).fit(X, Y)
    (row,) = predicted = crf.predict(X)
    assert (row == Y[0], row != Y[0], predicted == Y, row == None) == (True, False, True, False)  # noqa: E711
    assert json.loads(json.dumps(predicted)) == Y and b"fastcrf" not in pickle.dumps(row)
    plain = copy.copy(row), predicted.tolist()[0], crf.predict_single(X[0])
    assert {type(labels) for labels in plain} == {list}
    assert np.mean(crf.predict([X[0], X[0][:1]]) == "N") == 0.75
    assert crf.predict_marginals(X)[0].tolist() == crf.predict_marginals_single(X[0])


def test_bytes_are_labels():
    crf = fastcrf.CRF(c2=0.01).fit(X, y := [["é".encode(), b"V", np.bytes_(b"N")]])
    assert crf.predict(X) == [["é", "V", "N"]] and crf.score(X, y) == 1


@pytest.mark.parametrize("module", [sklearn_crfsuite, fastcrf])
@pytest.mark.parametrize("option", ["keep_tempfiles", "model_filename", None])
def test_cleanup_removes_only_a_temporary_file(module, option, tmp_path):
    crf = module.CRF(**{option: str(tmp_path / "model")} if option else {}).fit(X, Y)
    path = crf.modelfile.name
    assert crf.modelfile.cleanup() is None and os.path.exists(path) == bool(option)
    if option and (module is fastcrf or os.name == "posix"):  # on Windows the peer keeps it open
        os.remove(path)


WITH_NUL = [[["c=a"], ["c=\0"], ["c=b\0x"], ["c=b\0y"]]], [["A", "JUNK", "B", "B"]]


def test_a_nul_ends_a_name_in_crfsuites_files(tmp_path):
    answers, path = [], str(tmp_path / "model")
    for trains in (pycrfsuite, ours):
        trainer = trains.Trainer(verbose=False)
        trainer.append(WITH_NUL[0][0], WITH_NUL[1][0])
        trainer.train(path)
        for tags in (pycrfsuite, ours):
            with tags.Tagger().open(path) as tagger:
                answers.append(tagger.probability(tagger.tag([["c=b\0z"], {"c=\0q": 2.0}])))
    crf = fastcrf.CRF(model_filename=path).fit(*WITH_NUL)
    assert sorted(crf.attributes_) == ["c=", "c=a", "c=b"]
    answers.append(crf.predict_nbest([[["c=b\0z"], {"c=\0q": 2.0}]], 1)[0][0][1])
    assert answers == pytest.approx([answers[0]] * 5, rel=1e-3)


def test_other_models_keep_whole_names():
    assert "c=b\0y" in fastcrf.CRF().fit(*WITH_NUL).attributes_
    x, y = [[["a"]], [["b"]]] * 9, [["A"], ["B"]] * 9
    sparse = fastcrf.CRF(c1=1).fit([*x, [["a\0"]]], [*y, ["B"]])
    assert not any("\0" in name for name, _ in sparse.state_features_)
    assert sparse.predict_marginals_single([["a\0"]])[0]["A"] == pytest.approx(0.5)


def test_opening_again_decodes_nothing_and_misses_no_change(tmp_path, monkeypatch):
    path, decoded, decode = tmp_path / "model", [], recent_models.model_from
    monkeypatch.setattr(recent_models, "_recent", ())
    monkeypatch.setattr(recent_models, "model_from", lambda *a: decoded.append(1) or decode(*a))

    def tagged():
        os.utime(path, (0, 0))
        with ours.Tagger().open(path) as tagger:
            return tagger.tag(X[0])

    for y in (Y, [["V", "N", "V"]]):
        fastcrf.CRF(c2=0.01).fit(X, y).save(path)
        assert [tagged(), tagged()] == y * 2
    assert len(decoded) == 2
    path.write_bytes(path.read_bytes()[:-9] + b"123456789")
    with pytest.raises(ValueError, match="model"):
        tagged()


def test_few_opened_models_are_kept(monkeypatch):
    files = [model_with(np.full((2, 2), k)).__getstate__()["file"] for k in range(1, 5)]
    monkeypatch.setattr(recent_models, "_MOST_FILE_BYTES", 2 * len(files[0]))
    for data in files:
        recent_models.opened(data, "memory")
    assert [data for data, _ in recent_models._recent] == [files[3], files[2]]
