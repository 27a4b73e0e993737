"""Real values of any scale: the fit reaches the optimum, or it warns."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from fastcrf import CRF, SemiCRF, load

N_LABELS, LENGTH = 3, 10


def signal_and_labels(random, n_tokens=1200):
    labels = random.integers(N_LABELS, size=n_tokens)
    return labels + random.normal(0, 0.4, n_tokens), labels


def as_sequences(columns, labels):
    rows = np.column_stack(list(columns.values())).tolist()
    tokens = [{"bias": 1.0, **dict(zip(columns, row, strict=True))} for row in rows]
    cuts = range(0, len(labels), LENGTH)
    return [tokens[t : t + LENGTH] for t in cuts], [labels[t : t + LENGTH].tolist() for t in cuts]


def optimum(columns, labels, c2):
    """The lowest loss, by Newton's method on a dense CRF with its exact Hessian.

    Columns are first made orthogonal. Outliers are let in by degrees, as in a barrier method.
    """
    values = np.column_stack([np.ones(len(labels)), *columns.values()])
    usual, gold = np.median(abs(values), axis=0), labels.reshape(-1, LENGTH)
    eye, w = np.eye(N_LABELS), np.zeros((values.shape[1] + N_LABELS) * N_LABELS)
    limit = 100.0
    while True:
        x = np.clip(values, -limit * usual, limit * usual)
        triangle = np.linalg.qr(np.clip(values, -100 * usual, 100 * usual), "r")
        basis = scipy.linalg.block_diag(np.linalg.inv(triangle) * len(x) ** 0.5, eye)
        white = (x @ basis[:-N_LABELS, :-N_LABELS]).reshape(len(gold), LENGTH, -1)
        basis = np.kron(basis, eye)
        # The features of each (sequence, token, label before, label).
        of_states = np.einsum("stc,i,jk->stijck", white, np.ones(N_LABELS), eye)
        of_steps = np.einsum(
            "s,t,ic,jk->stijck", np.ones(len(gold)), np.arange(LENGTH) > 0, eye, eye
        )
        features = np.concatenate((of_states, of_steps), 4).reshape(*of_steps.shape[:4], -1)
        s, t = np.indices(gold.shape)
        features -= features[s, t, np.roll(gold, 1, 1), gold][:, :, np.newaxis, np.newaxis]
        w, loss = newton(features, 2 * c2 * basis.T @ basis, w)
        if np.array_equal(x, values):
            return loss
        limit *= 30


def newton(features, penalty, w):
    def derivatives(w):
        """Carry forward the mean and covariance of the features of the paths to each label."""
        scores, n = features @ w, len(features)
        alpha, mean = np.full((n, N_LABELS), -np.log(N_LABELS)), np.zeros((n, N_LABELS, len(w)))
        covariance = np.zeros((*mean.shape, len(w)))
        end = np.zeros_like(features[:, 0, :, :1])
        for score, step in [*zip(scores.swapaxes(0, 1), features.swapaxes(0, 1)), (0, end)]:  # noqa: B905
            joint, moved = alpha[:, :, np.newaxis] + score, mean[:, :, np.newaxis] + step
            alpha = logsumexp(joint, axis=1)
            p = np.exp(joint - alpha[:, np.newaxis])
            mean = np.einsum("sij,sijk->sjk", p, moved)
            off = moved - mean[:, np.newaxis]
            covariance = np.einsum("sij,sikl->sjkl", p, covariance)
            covariance += np.einsum("sijk,sijl->sjkl", p[..., np.newaxis] * off, off)
        loss = alpha.sum() + w @ penalty @ w / 2
        return loss, mean.sum(axis=(0, 1)) + penalty @ w, covariance.sum(axis=(0, 1)) + penalty

    loss, gradient, hessian = derivatives(w)
    for _ in range(100):
        step = -np.linalg.solve(hessian + np.diag(1e-9 + 1e-15 * np.diag(hessian)), gradient)
        if -gradient @ step < 1e-10:
            break
        trials = ((w + step / 4**k, derivatives(w + step / 4**k)) for k in range(20))
        if (lower := next((pair for pair in trials if pair[1][0] < loss), None)) is None:
            break
        w, (loss, gradient, hessian) = lower
    return w, loss


def with_missing(random, signal, labels, label):
    is_missing = (labels == label) & (random.random(len(labels)) < 0.05)
    return {"f": np.where(is_missing, -999999.0, signal)}


def with_outlier(signal, labels, label, value=1e9):
    return {"f": np.where(np.arange(len(labels)) == np.argmax(labels == label), value, signal)}


def timestamps(random, signal, nonzeros):
    start = 1.7e9 + nonzeros * random.random(len(signal))
    return {"start": start, "end": start + 60 * signal}


CASES = {
    "missing at the low end": lambda r, f, y: with_missing(r, f, y, 0),
    "missing in the middle": lambda r, f, y: with_missing(r, f, y, 1),
    "missing at the high end": lambda r, f, y: with_missing(r, f, y, 2),
    "1e9 at the low end": lambda r, f, y: with_outlier(f, y, 0),
    "1e9 in the middle": lambda r, f, y: with_outlier(f, y, 1),
    "1e9 at the high end": lambda r, f, y: with_outlier(f, y, 2),
    "timestamps of a day": lambda r, f, y: timestamps(r, f, 86400),
    "timestamps of a year": lambda r, f, y: timestamps(r, f, 3e7),
    "timestamps beside the signal": lambda r, f, y: {
        "f": f,
        **timestamps(r, r.random(len(f)), 1e6),
    },
    "age": lambda r, f, y: {"f": f, "age": r.normal(40, 10, len(f))},
}


def random_columns(random, signal, labels):
    columns = {"f": signal, "noise": random.normal(size=len(signal))}
    for name, values in columns.items():
        scale = 10 ** random.uniform(-3, 7) if random.random() < 0.5 else 1
        offset = 10 ** random.uniform(0, 5) if random.random() < 0.4 else 0
        columns[name] = scale * (values + offset)
    if random.random() < 0.4:
        large = 10 ** random.uniform(1, 5) * abs(columns["f"]).mean()
        columns["twin"] = large * random.uniform(1, 2, len(signal))
        columns["f"] = columns["f"] + columns["twin"]
    elif random.random() < 0.7:
        name, places = random.choice(list(columns)), random.integers(len(signal), size=20)
        size = random.choice([-1, 1]) * 10 ** random.uniform(2, 8) * abs(columns[name]).mean()
        columns[name][places[labels[places] == labels[places[0]]][: random.integers(1, 6)]] = size
    return columns


def case(name, n_tokens=1200):
    random = np.random.default_rng(0)
    signal, labels = signal_and_labels(random, n_tokens)
    return CASES[name](random, signal, labels), labels


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_outliers_and_timestamps_reach_the_optimum(name, tmp_path):
    columns, labels = case(name, 300)
    best, (X, y) = optimum(columns, labels, 1.0), as_sequences(columns, labels)
    for params in ({}, {"max_iterations": 100}, {"c1": 1e-4}, {"algorithm": "l2sgd"}):
        crf = CRF(**params).fit(X, y)
        assert crf.loss_ == pytest.approx(best, rel=1e-4), params
    crf.save(tmp_path / "model")
    model, weights = load(tmp_path / "model"), (crf.state_features_, crf.transition_features_)
    penalty = sum(w * w for kind in weights for w in kind.values())
    assert penalty - model.log_likelihood(X, y).sum() == pytest.approx(best, rel=1e-4)
    assert [model.predict_single(x) for x in X] == crf.predict(X)


# Every seed passes. For time, `make test` takes only 13 of them, and `make test-all` all.
SEEDS = [
    seed if seed < 12 or seed == 38 else pytest.param(seed, marks=pytest.mark.exhaustive)
    for seed in range(140)
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", SEEDS)
def test_any_scale_offset_outlier_or_twin_comes_near(seed):
    random = np.random.default_rng(seed)
    signal, labels = signal_and_labels(random, 300)
    columns, c2 = random_columns(random, signal, labels), random.choice([1e-4, 0.01, 1.0])
    best = optimum(columns, labels, c2)
    for algorithm, tolerance in (("lbfgs", 1e-3), ("l2sgd", 2e-2)):
        loss = CRF(algorithm, c2=c2).fit(*as_sequences(columns, labels)).loss_
        assert loss <= best * (1 + tolerance), algorithm


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["missing at the low end", "timestamps of a day"])
def test_segments_learn_from_outliers_and_timestamps(name):
    X, y = as_sequences(*case(name))
    y = [[["O", "B-a", "B-b"][label] for label in row] for row in y]
    assert SemiCRF().fit(X, y).score(X, y) > CRF().fit(X, y).score(X, y) - 0.03 > 0.8


def test_tiny_values_without_a_penalty():
    signal, labels = signal_and_labels(np.random.default_rng(0), 300)
    best = optimum({"f": signal}, labels, 0.0)
    for values in (signal * 1e-8, 1 + signal * 1e-4):
        crf = CRF(c2=0).fit(*as_sequences({"f": values}, labels))
        assert crf.loss_ == pytest.approx(best, rel=1e-3)


def test_a_few_passes_of_sgd_bear_a_large_value():
    columns, labels = case("age")
    with_age, without = as_sequences(columns, labels), as_sequences({"f": columns["f"]}, labels)
    sgd = CRF("l2sgd", max_iterations=20)
    assert sgd.fit(*with_age).score(*with_age) > sgd.fit(*without).score(*without) - 0.02
    assert sgd.n_iter_ == 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("algorithm", ["lbfgs", "l2sgd"])
@pytest.mark.parametrize("scale", [1e-8, 1e-20])
def test_tiny_sample_weights_and_penalty_give_the_same_model(words, algorithm, scale):
    tiny = CRF(algorithm, c2=scale).fit(*words, sample_weight=[scale] * len(words[0]))
    assert tiny.loss_ / scale == pytest.approx(CRF().fit(*words).loss_, rel=1e-3)


def test_l1_keeps_its_zeros_beside_a_large_value(words):
    def with_size(factor):
        return [[token | {"size": token["size"] * factor} for token in x] for x in words[0]]

    usual, careful = (CRF(c1=0.5).fit(with_size(factor), words[1]) for factor in (300, 1e6))
    assert careful.loss_ == pytest.approx(usual.loss_, rel=1e-4)
    assert abs(len(careful.state_features_) - len(usual.state_features_)) <= 4


def test_what_float64_cannot_resolve_warns_by_name():
    signal, labels = signal_and_labels(np.random.default_rng(0), 300)
    data = as_sequences({"g": signal**2, **with_outlier(signal, labels, 1, 1e30)}, labels)
    with pytest.warns(ConvergenceWarning, match=r"attribute 'f', whose values reach 1e\+30"):
        CRF().fit(*data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert CRF(max_iterations=5).fit(*data).n_iter_ == 5


def test_a_loose_epsilon_is_obeyed_with_a_warning(words):
    with pytest.warns(ConvergenceWarning, match="lower epsilon"):
        assert CRF(epsilon=1e9).fit(*words).n_iter_ == 0
