import copy
import pickle
import tempfile

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from fastcrf import CRF, base
from tests.support import GOLDEN, tagged_words


def test_labels_come_back_as_given():
    X, y = [[["a"], ["b"], ["c"]]], [[1, "1", np.int64(-5)]]
    predicted = CRF(c2=0.01).fit(X, y).predict(X)
    assert predicted == [[1, "1", -5]]
    assert [type(label) for label in predicted[0]] == [int, str, int]


@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd", "pa"])
def test_two_fits_give_the_same_bits(algorithm):
    data = tagged_words(2000)
    first, second = (CRF(algorithm, max_iterations=15).fit(*data) for _ in range(2))
    assert pickle.dumps(first.model_) == pickle.dumps(second.model_)


def test_random_state_shuffles_sgd(words):
    seeds = 1, 1, 2, np.random.RandomState(0)
    losses = [CRF("l2sgd", max_iterations=2, random_state=seed).fit(*words).loss_ for seed in seeds]
    assert losses[0] == losses[1] and len(set(losses)) == 3


def test_history_and_progress_bar(words, capsys):
    crf = CRF(max_iterations=5, verbose=True).fit(*words)
    assert [record["iteration"] for record in crf.history_] == [1, 2, 3, 4, 5]
    assert crf.history_[-1]["loss"] == crf.loss_
    penalty = crf.history_[-1]["weight_norm"] ** 2
    assert crf.loss_ == pytest.approx(penalty - crf.log_likelihood(*words).sum(), rel=1e-5)
    shown = capsys.readouterr()
    assert "5/5" in shown.err and not shown.out


@pytest.mark.parametrize(
    "params",
    [
        {"algorithm": "newton"},
        {"c1": -1},
        {"c2": float("nan")},
        {"c2": "one"},
        {"pa_type": 3, "algorithm": "pa"},
        {"max_iterations": 0, "algorithm": "ap"},
        {"initial": [0.5, 0.5]},
        {"linesearch": "Golden"},
        {"trainer_cls": object},
        {"early_stopping": True},
        {"class_weight": {"L0": 0}},
        {"class_weight": {"typo": 2}},
        {"max_iterations": 2.5},
        {"num_memories": 0},
        {"all_possible_states": "no"},
        {"calibration_rate": 1},
        {"dtype": "float16"},
        {"n_jobs": 0},
        {"n_features": 0},
        {"random_state": -1},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(params, words):
    with pytest.raises((ValueError, TypeError), match=next(iter(params))):
        CRF(**params).fit(*words)


@pytest.mark.parametrize(
    ("X", "y", "weights", "message"),
    [
        ([], [], None, "no data"),
        ([[], []], [[], []], None, "no data"),
        ([[{}]], [["a"]], [0], "no data"),
        ([[{}]], None, None, "needs labels"),
        ([[{}]], [["a"]], [1, 1], "one weight per sequence"),
        ([[{}]], [["a"]], [-1], "sequence 0: sample_weight is -1"),
    ],
)
def test_bad_data_is_named(X, y, weights, message):
    with pytest.raises(ValueError, match=message):
        CRF().fit(X, y, sample_weight=weights)


def test_a_failed_or_interrupted_fit_leaves_the_model(fitted, words, monkeypatch):
    crf = copy.deepcopy(fitted)
    before = dict(vars(crf))
    with pytest.raises(ValueError, match="nan"):
        crf.fit([[{"f": np.nan}]], [["a"]])

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fastcrf.train.solvers.lbfgs.optimiser.set_direction", interrupt)
    with pytest.raises(KeyboardInterrupt):
        crf.fit(*tagged_words(9, seed=5))
    assert vars(crf) == before
    assert crf.predict(words[0]) == fitted.predict(words[0])


def test_clone_is_unfitted(fitted):
    fresh = clone(fitted)
    assert repr(fresh) == "CRF(c2=0.1)"
    with pytest.raises(NotFittedError):
        fresh.predict([[{}]])


def test_copies_predict_alike_and_leave_no_files(fitted, words, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    joblib.dump(fitted, tmp_path / "crf.joblib")
    copies = joblib.load(tmp_path / "crf.joblib"), pickle.loads(pickle.dumps(fitted))
    for other in (*copies, copy.deepcopy(fitted)):
        assert other.predict_marginals(words[0]) == fitted.predict_marginals(words[0])
        assert (other.get_params(), other.history_) == (fitted.get_params(), fitted.history_)
    assert [path.name for path in tmp_path.iterdir()] == ["crf.joblib"]


def test_golden_pickle_opens():
    crf = pickle.loads((GOLDEN / "estimator-1.pickle").read_bytes())
    assert crf.get_params() == CRF(c2=0.01).get_params()
    assert crf.predict([[{"w": "the"}, {"w": "café"}]]) == [["DET", "NOUN"]]
    assert crf.n_iter_ == len(crf.history_) > 0


def test_a_newer_pickle_is_refused(fitted, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(base, "_PICKLE_VERSION", 99)
        data = pickle.dumps(fitted)
    with pytest.raises(ValueError, match="newer fastcrf"):
        pickle.loads(data)
