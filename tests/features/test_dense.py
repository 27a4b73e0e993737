"""Numbers in a dense block give the same model and answers as numbers that are spelt out."""

import math
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from fastcrf import CRF, Corpus, SemiCRF, load
from fastcrf.features import buffer, building, numbers
from fastcrf.features.encoded import unwrapped
from fastcrf.io.stored import container, corpus_folder
from fastcrf.lattice import long_lattice
from fastcrf.train.solvers.lbfgs import whitening
from tests.support import ROOT

GOLDEN = ROOT / "tests/golden"


def vectors(width, n_sequences=40, dtype=np.float32, seed=0, n_labels=3):
    """Return matrices with some zeros, of which one is empty, and their labels."""
    random = np.random.default_rng(seed)
    means = random.normal(size=(n_labels, width)) * 2 / width**0.5
    y = [random.integers(n_labels, size=n) for n in (0, *random.integers(1, 20, n_sequences - 1))]
    X = [random.normal(means[row]) * (random.random((len(row), width)) < 0.9) for row in y]
    for x, row in zip(X, y, strict=True):
        x[row == 0, 0] = 0  # so that a weight depends on whether zeros count
    return [x.astype(dtype) for x in X], [row.tolist() for row in y]


def in_dicts(X):
    """Most tokens have a vector. A few have none, or one of another size or type."""

    def token(t, row):
        odd = {5: {}, 7: {"v": row[:-1]}, 9: {"v": row.astype(np.float64)}, 11: {"v": list(row)}}
        return {"word": str(t % 4), **odd.get(t, {"v": row}), "last": 0.5}

    return [[token(t, row) for t, row in enumerate(x)] for x in X]


def in_frames(X):
    frames = [pd.DataFrame(x).add_prefix("c") for x in X]
    return [f.assign(kind=np.where(f["c1"] > 0, "up", "down"), flag=f["c2"] > 0) for f in frames]


def spelt(X):
    """Spell a dense form so that it is read by names."""
    if isinstance(X[0], np.ndarray):
        return [sp.csr_array(x) for x in X]
    if isinstance(X[0], pd.DataFrame):
        return [frame.to_dict("records") for frame in X]
    return [[{k: list(v) if k == "v" else v for k, v in t.items()} for t in x] for x in X]


def blocks_of(corpus):
    return [shard.tokens.dense for shard in unwrapped(corpus).shards]


def assert_same_model(dense, sparse, X, tolerance=2e-3):
    assert dense.n_weights_ == sparse.n_weights_
    assert dense.loss_ == pytest.approx(sparse.loss_, rel=tolerance / 20)
    found, by_names = (np.concatenate(dense.predict_proba(form)) for form in (X, spelt(X)))
    np.testing.assert_allclose(found, by_names, atol=1e-5)
    np.testing.assert_allclose(found, np.concatenate(sparse.predict_proba(X)), atol=5 * tolerance)


@pytest.fixture
def small_batches(monkeypatch):
    for module in (buffer, numbers):
        monkeypatch.setattr(module, "BLOCK_BYTES", 4096)
    monkeypatch.setattr("fastcrf.features.encoder._idle", [])


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("form", [list, in_dicts, in_frames])
@pytest.mark.parametrize(("width", "dtype"), [(17, "f4"), (37, "f4"), (40, "f8")])
def test_every_form_gives_the_model_of_its_names(form, width, dtype):
    X, y = vectors(width, dtype=dtype)
    X = form(X)
    assert all(blocks_of(Corpus.build(X, y))) and not any(blocks_of(Corpus.build(spelt(X), y)))
    dense = CRF().fit(X, y)
    assert_same_model(dense, CRF().fit(spelt(X), y), X)
    assert dense.predict(X) == dense.predict(iter(X)) == dense.predict(spelt(X))
    assert dense.predict(X) == dense.predict(Corpus.build(X))
    assert dense.predict(X)[3:9] == dense.predict(Corpus.build(X)[3:9])


@pytest.mark.parametrize("width", [5, 35])
@pytest.mark.parametrize(
    "params",
    [
        {"c1": 0.3},
        {"dtype": "float64"},
        {"order": 2},
        {"edge_features": True},
        {"n_features": 16},
        {"min_freq": 3},
        {"algorithm": "l2sgd", "max_iterations": 5},
        {"algorithm": "ap", "max_iterations": 1},
    ],
    ids=str,
)
def test_every_kind_of_fit(params, width):
    X, y = vectors(width, dtype="f8" if "dtype" in params else "f4")
    X = [4 * x for x in X]  # which SGD scales down
    weights = np.arange(len(y)) % 3
    fits = (CRF(**params).fit(form, y, sample_weight=weights) for form in (X, spelt(X)))
    assert_same_model(*fits, X)


@pytest.mark.parametrize("n_labels", [9, 20])
def test_wider_rows_and_a_reference_label(n_labels):
    X, y = vectors(50, 100, n_labels=n_labels)
    assert_same_model(CRF().fit(X, y), CRF().fit(spelt(X), y), X)


def test_partial_labels_segments_streams_and_long_sequences(monkeypatch):
    X, y = vectors(35)
    partial = [[None if t % 3 == 1 else label for t, label in enumerate(row)] for row in y]
    assert_same_model(CRF().fit(X, partial), CRF().fit(spelt(X), partial), X)
    spans = [[("O", "B-a", "B-b")[label] for label in row] for row in y]
    assert_same_model(SemiCRF().fit(X, spans), SemiCRF().fit(spelt(X), spans), X)
    for params in ({}, {"n_features": 2**12}):
        streams = [CRF(**params).partial_fit(f, y).partial_fit(f, y) for f in (X, spelt(X))]
        assert_same_model(*streams, X)
    whole = CRF().fit(X, y)
    monkeypatch.setattr(long_lattice, "LONG_CELLS", 100)
    assert_same_model(CRF().fit(X, y), whole, X)


@pytest.mark.parametrize("width", [6, 36, 37])
def test_dual_ascent_takes_a_block(width):
    X, y = vectors(width, 400)
    dense, sparse = (CRF(c1=0.5).fit(form, y) for form in (X, spelt(X)))
    assert dense.history_[0]["solver"] == "dual"
    assert dense.history_[2]["loss"] == pytest.approx(sparse.history_[2]["loss"], rel=1e-3)
    assert_same_model(dense, sparse, X)


def test_unlike_sequences_may_be_mixed():
    X, y = vectors(20, 12)
    frames, dicts = in_frames(X), in_dicts(X)
    forms = [[X[1]], [X[2].astype("f8")], frames[3:5], dicts[5:8], [X[8].astype("i2")]]
    mixed = [[[["a"]] * len(y[9])], *forms]
    by_names = [mixed[0], *map(spelt, forms)]
    y = [y[9], *y[1:9]]
    dense, sparse = (CRF().fit([x for part in f for x in part], y) for f in (mixed, by_names))
    assert dense.n_weights_ == sparse.n_weights_
    assert dense.loss_ == pytest.approx(sparse.loss_, rel=1e-5)


def test_float64_keeps_its_digits_and_huge_values_their_scores():
    X, y = vectors(4, dtype="f8")
    crf = CRF(dtype="float64").fit(X, y)
    np.testing.assert_allclose(
        crf.log_likelihood(X, y), crf.log_likelihood(spelt(X), y), atol=1e-12
    )
    crf, huge = CRF().fit(X, y), [1e60 * x for x in X]
    assert crf.predict(huge) == crf.predict(spelt(huge))


def test_a_matrix_of_mostly_zeros_is_kept_as_entries():
    assert blocks_of(Corpus.build([np.eye(40)])) == [None]


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(("form", "name"), [(list, "3"), (in_dicts, "'v:3'"), (in_frames, "'c3'")])
def test_an_unfit_value_is_named(form, name, value):
    X, y = vectors(20)
    crf = CRF(max_iterations=2).fit(form(X), y)
    X[30][0, 3] = value
    for call in (lambda X: CRF().fit(X, y), crf.predict_proba):
        with pytest.raises(ValueError, match=f"sequence 30, token 0: feature {name} is {value}"):
            call(form(X))


def test_shards_and_pickles_keep_the_block(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 1)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 150)
    X, y = vectors(33)
    Corpus.build(X, y, tmp_path / "corpus")
    corpus, expected = Corpus.open(tmp_path / "corpus"), CRF().fit(X, y)
    assert len(blocks_of(corpus)) > 2 and blocks_of(corpus)[0].values.dtype == np.float32
    for given in (corpus, pickle.loads(pickle.dumps(corpus)), corpus[::-1]):
        assert CRF().fit(given).loss_ == pytest.approx(expected.loss_, rel=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"dense_columns": np.arange(3, dtype="i4") + 1},
        {"dense_columns": np.arange(2, dtype="i4")},
        {"dense": np.ones((1, 3), "f4")},
        {"dense": np.full((2, 3), np.nan, "f4")},
        {"dense": np.ones((2, 3), "i4")},
    ],
)
def test_a_damaged_block_is_refused(change, tmp_path, monkeypatch):
    def write(stream, kind, contents, write=container.write):
        arrays = contents.arrays | (change if kind is corpus_folder.SHARD else {})
        return write(stream, kind, contents._replace(arrays=arrays))

    monkeypatch.setattr(container, "write", write)
    Corpus.build([np.ones((2, 3))], [[0, 1]], tmp_path / "corpus")
    with pytest.raises(ValueError, match="is damaged"):
        Corpus.open(tmp_path / "corpus")


def golden_frames():
    cells = np.sin(np.arange(36.0)).reshape(2, 6, 3).astype("f4")
    frames = [pd.DataFrame(x, columns=["a", "b", "c"]) for x in cells]
    return frames, [np.where(x[:, 0] > 0, "up", "down").tolist() for x in cells]


def test_the_golden_files():
    frames, y = golden_frames()
    expected = CRF().fit(spelt(frames), y).loss_
    for corpus in (
        Corpus.open(GOLDEN / "corpus-2"),
        pickle.loads((GOLDEN / "corpus-2.pickle").read_bytes()),
    ):
        assert all(blocks_of(corpus)) and CRF().fit(corpus).loss_ == pytest.approx(expected)
        assert unwrapped(corpus).schema.input_columns == dict.fromkeys("abc", "numbers")
    model = load(GOLDEN / "frames-1.fcrf")
    assert model.predict(frames) == y
    with pytest.warns(UserWarning, match="it lacks 'b'"):
        model.predict([frames[0][["a", "c"]]])


def exact_sine(n):
    """A checkpoint knows its data to the last bit, in which platforms' sines differ."""
    whole = math.factorial(701)
    terms = ((-1) ** (k // 2) * n**k * (whole // math.factorial(k)) for k in range(1, 702, 2))
    return sum(terms) / whole


def test_a_checkpoint_from_before_blocks_resumes(tmp_path):
    """Its weights are in the order in which their names came, a vector's among the others."""
    sines = [np.array([exact_sine(k * (t + 1)) for k in range(16)]) for t in range(12)]
    X = [[{"v": vector, "w": str(t % 3)} for t, vector in enumerate(sines)]]
    y = [[str(t % 2) for t in range(12)]]
    shutil.copy(GOLDEN / "checkpoint-vectors-3", tmp_path / "checkpoint")
    for limit in (5, 100):
        crf = CRF(max_iterations=limit, checkpoint=tmp_path / "checkpoint").fit(X, y)
    assert crf.loss_ == pytest.approx(CRF().fit(X, y).loss_, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="c1"), "it lacks 'c1'. Give"),
        (lambda f: f.rename(columns={"c1": "C1"}), "it lacks 'c1'; the model does not know 'C1'"),
        (lambda f: f.astype({"c2": str}), "text in place of numbers in 'c2'"),
        (lambda f: f.assign(kind=1), "numbers in place of text in 'kind'"),
        (lambda f: f[["c0", "c1"]].to_numpy(), "it lacks 'c0', .*a matrix has no names"),
        (lambda f: f.drop(columns="c0") if len(f) > 9 else f, "some of it lacks.*'c0'"),
    ],
)
def test_other_columns_than_in_training_are_named(change, message):
    X, y = vectors(3)
    frames = in_frames(X)
    crf = pickle.loads(pickle.dumps(CRF().fit(frames, y)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        crf.predict([frame.iloc[:, ::-1].assign(extra=1) for frame in frames])
    changed = list(map(change, frames))
    for call in (crf.predict, lambda X: crf.score(X, y), lambda X: crf.partial_fit(X, y)):
        with pytest.warns(UserWarning, match=message):
            call(changed)


def test_frames_for_a_model_of_matrices_warn():
    X, y = vectors(3)
    with pytest.warns(UserWarning, match="it lacks '0', '1', '2'; the model does not know 'c0'"):
        CRF().fit(X, y).predict(in_frames(X))


def test_whitening_saves_steps_and_keeps_the_optimum(monkeypatch):
    random = np.random.default_rng(0)
    X, y = vectors(6, 300)
    mixing, offsets = random.normal(size=(6, 40)), 3 * random.normal(size=40)
    X = [x @ mixing + offsets + 0.1 * random.normal(size=(len(x), 40)) for x in X]
    whitened = CRF().fit(X, y)
    monkeypatch.setattr(whitening, "_MOST_COLUMNS", 0)
    plain = CRF(dtype="float64", delta=1e-8).fit(X, y)
    assert whitened.loss_ == pytest.approx(plain.loss_, rel=1e-4)
    assert 2 * whitened.n_iter_ < sum(r["loss"] > whitened.loss_ for r in plain.history_)
