import errno
import os
import pickle
import shutil

import numpy as np
import pytest
import scipy.optimize
from scipy.special import logsumexp

from fastcrf import CRF, Corpus
from fastcrf.core.scratch import on_disk
from fastcrf.features import building
from fastcrf.train.solvers.dual import ascent, choice, packing
from fastcrf.train.solvers.dual.variables import DualVariables
from tests.support import GOLDEN, tagged_words
from tests.train.test_checkpoint import interrupted_at

EVERY_WEIGHT = {"all_possible_states": True, "all_possible_transitions": True}


@pytest.fixture
def forced(monkeypatch):
    """Start with dual rounds however small the data is."""

    def force(n_chunks=1):
        monkeypatch.setattr(choice, "pays", lambda *_: True)
        monkeypatch.setattr(choice, "chunk_count", lambda *_: n_chunks)

    force()
    return force


@pytest.fixture(scope="module")
def corpus():
    return Corpus.build(*tagged_words(2000))


def solvers(crf):
    return [record["solver"] for record in crf.history_]


def is_dual_alone(crf):
    """Say if the passes made the whole fit, but for their check."""
    return solvers(crf) == ["dual"] * (crf.n_iter_ - 1) + ["lbfgs"] and crf.n_iter_ > 1


def random_problem(seed, n_sequences=60, longest=9, n_labels=4, real=False):
    """Return tokens with dense, frequent and rare features. Label 1 never follows label 0."""
    random, X, y = np.random.default_rng(seed), [], []
    for length in random.integers(1, longest, n_sequences, endpoint=True):
        labels = (
            random.integers(n_labels) + random.choice([0, 0, 2, 3], length).cumsum()
        ) % n_labels
        hints = np.where(random.random(length) < 0.7, labels, random.integers(0, n_labels, length))
        names = [
            ["bias", "a", "b", "c", f"hint{hint}", f"rare{random.zipf(1.4) % 40}", f"only{label}"]
            for hint, label in zip(hints, labels, strict=True)
        ]
        kept = [1, 0.8, 0.8, 0.8, 1, 1, 0.1]
        X.append(
            [
                {
                    name: random.normal(0.5, 1) if real else 1.0
                    for name, chance in zip(token, kept, strict=True)
                    if random.random() < chance
                }
                for token in names
            ]
        )
        y.append(labels.tolist())
    return X, y


class Textbook:
    """The loss in float64 log space, over dense matrices, for SciPy to minimise."""

    def __init__(self, X, y, params, sample_weight=None):
        names = {name: k for k, name in enumerate(sorted({n for x in X for t in x for n in t}))}
        n, longest = max(map(max, y)) + 1, max(map(len, y))
        self.values = np.zeros((len(X), longest, len(names)))
        self.gold = np.zeros((len(X), longest, n))
        for s, (x, labels) in enumerate(zip(X, y, strict=True)):
            self.gold[s, range(len(x)), labels] = 1
            for t, token in enumerate(x):
                self.values[s, t, [names[name] for name in token]] = list(token.values())
        self.inside, self.params = self.gold.any(axis=2), params
        self.lasts = np.arange(len(X)), self.inside.sum(axis=1) - 1
        self.weights = np.ones(len(X)) if sample_weight is None else sample_weight
        pairs = np.einsum("sti,stj->sij", self.gold[:, :-1], self.gold[:, 1:])
        self.observed = self.counts(self.gold, pairs)
        states = np.einsum("s,sta,stj->aj", self.weights, self.values != 0, self.gold) > 0
        seen = np.vstack((states, self.observed[-n - 2 : -2] > 0))
        ends = np.full((2, n), params.get("start_end_weights", False))
        self.free = np.vstack((seen | params.get("all_possible_states", False), ends))
        self.barred = np.zeros((n, n))
        if "constraints" in params:
            self.barred[0, 1] = -np.inf
        self.offsets = -np.log([params.get("class_weight", {}).get(j, 1) for j in range(n)])

    def counts(self, marginals, pairs):
        weighted = marginals * self.weights[:, None, None]
        states = np.tensordot(self.values, weighted, ((0, 1), (0, 1)))
        ends = weighted[:, 0].sum(axis=0), weighted[self.lasts].sum(axis=0)
        return np.vstack((states, np.tensordot(self.weights, pairs, 1), *ends))

    def __call__(self, w):
        n = w.shape[1]
        scores, transition_scores = (
            self.values @ w[: -n - 2] + self.offsets,
            w[-n - 2 : -2] + self.barred,
        )
        scores[:, 0] += w[-2]
        scores[self.lasts] += w[-1]
        alpha, beta, add = scores.copy(), np.zeros_like(scores), np.logaddexp.reduce
        for t in range(1, scores.shape[1]):
            alpha[:, t] += add(alpha[:, t - 1, :, None] + transition_scores, axis=1)
            ahead = (scores[:, -t] + beta[:, -t])[:, None]
            beta[:, -t - 1] = add(transition_scores + ahead, axis=2) * self.inside[:, -t, None]
        log_z = logsumexp(alpha[self.lasts], axis=1)
        alpha = np.where(self.inside[..., None], alpha - log_z[:, None, None], -np.inf)
        pairs = np.exp(alpha[:, :-1, :, None] + transition_scores + (scores + beta)[:, 1:, None])
        pairs = np.einsum("st,stij->sij", self.inside[:, 1:], pairs)
        gold_offsets = self.gold.sum(axis=1) @ self.offsets
        loss = self.weights @ (log_z - gold_offsets) - np.sum(self.observed * w)
        return loss, self.counts(np.exp(alpha + beta), pairs) - self.observed

    def lowest_loss(self):
        c1, c2, size = self.params.get("c1", 0), self.params.get("c2", 1), self.free.sum()

        sizes = np.ones(self.free.shape)  # SciPy stalls unless the variables have like scales
        sizes[: self.values.shape[2]] = np.maximum(self.values.max(axis=(0, 1)), 1)[:, None]
        units = np.tile(1 / sizes[self.free], 2)

        def penalised(scaled):  # w = above - below, both at least 0, makes |w| smooth
            w, halves = np.zeros(self.free.shape), scaled * units
            w[self.free] = halves[:size] - halves[size:]
            loss, gradient = self(w)
            slope = (gradient + 2 * c2 * w)[self.free]
            loss += c1 * halves.sum() + c2 * np.sum(w * w)
            return loss, (np.append(slope, -slope) + c1) * units

        bounds, options = [(0, None)] * 2 * size, {"ftol": 1e-11, "maxcor": 30}
        return scipy.optimize.minimize(
            penalised, np.zeros(2 * size), jac=True, bounds=bounds, options=options
        ).fun


ALLOWED = [(i, j) for i in range(4) for j in range(4) if (i, j) != (0, 1)]
CASES = {
    "plain": ({}, {}),
    "L1": ({}, {"c1": 0.3, "c2": 0.2}),
    "real values": ({"real": True}, EVERY_WEIGHT),
    "real values and L1": ({"real": True}, {"c1": 1.0}),
    "constraints": ({}, {"constraints": ALLOWED, **EVERY_WEIGHT}),
    "ends and class weights": ({}, {"start_end_weights": True, "class_weight": {1: 5, 2: 0.5}}),
    "one token each": ({"longest": 2}, {"start_end_weights": True}),
    "long": ({"n_sequences": 12, "longest": 200}, {"c2": 5.0}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("n_chunks", [1, 2])
def test_it_reaches_the_loss_of_an_independent_optimiser(name, n_chunks, forced):
    shape, params = CASES[name]
    seed = 2 * list(CASES).index(name) + n_chunks
    X, y = random_problem(seed, **shape)
    weights = None if n_chunks == 1 else np.random.default_rng(seed).choice([0.2, 1, 3], len(X))
    forced(n_chunks)
    crf = CRF(**params).fit(X, y, sample_weight=weights)
    lowest = Textbook(X, y, params, weights).lowest_loss()
    assert crf.loss_ == pytest.approx(lowest, rel=1e-5)
    if name != "long":  # L-BFGS would make up for any fault of the dual rounds
        assert is_dual_alone(crf)


@pytest.mark.exhaustive
@pytest.mark.parametrize("n_labels", [9, 23, 50])
def test_other_row_sizes(n_labels, forced):
    X, y = random_problem(0, 150, 15, n_labels)
    crf = CRF(c1=0.1).fit(X, y)
    assert is_dual_alone(crf)
    assert crf.loss_ == pytest.approx(Textbook(X, y, {"c1": 0.1}).lowest_loss(), rel=1e-5)


def test_transitions_are_learnt_where_no_token_tells_its_label(forced):
    X, y = [[{"bias": 1.0}] * 4] * 40, [[0, 1, 0, 1], [1, 0, 1, 0]] * 20
    crf = CRF(**EVERY_WEIGHT).fit(X, y)
    assert crf.loss_ == pytest.approx(Textbook(X, y, EVERY_WEIGHT).lowest_loss(), rel=1e-5)


@pytest.mark.parametrize("params", [{}, {"c1": 0.5}], ids=str)
def test_a_column_of_large_values_does_not_slow_it(params, forced):
    X, y = random_problem(0, 100)
    plain = CRF(**params).fit(X, y)
    X = [[token | {"place": 20.0 + 5 * t} for t, token in enumerate(x)] for x in X]
    crf = CRF(**params).fit(X, y)
    n_dual, lowest = solvers(crf).count("dual"), Textbook(X, y, params).lowest_loss()
    assert n_dual < 1.5 * plain.n_iter_
    assert crf.history_[n_dual - 1]["loss"] == pytest.approx(lowest, rel=3e-5)


def test_a_higher_limit_goes_on_from_the_checkpoint(corpus, tmp_path):
    crf = CRF(c1=0.1, c2=0.01, max_iterations=40, checkpoint=tmp_path / "checkpoint")
    first, loss = list(crf.fit(corpus).history_), crf.loss_
    assert is_dual_alone(crf) and crf.n_iter_ < 40
    assert crf.fit(corpus).history_ == first
    assert crf.set_params(max_iterations=45).fit(corpus).loss_ < loss
    crf.set_params(max_iterations=None).fit(corpus)
    assert crf.history_[: len(first)] == first and crf.loss_ < loss
    assert crf.loss_ == pytest.approx(CRF(c1=0.1, c2=0.01).fit(corpus).loss_, rel=1e-4)


def test_a_limit_at_an_interrupted_iteration_gives_its_weights(forced, tmp_path):
    data, crf = random_problem(0), CRF(c1=0.2, max_iterations=100, checkpoint=tmp_path / "file")
    interrupted_at(5, crf, *data)
    crf.set_params(max_iterations=5).fit(*data)
    assert solvers(crf) == ["dual"] * 5 and crf.best_iteration_ == 5
    weights = np.array([*crf.state_features_.values(), *crf.transition_features_.values()])
    loss = -crf.log_likelihood(*data).sum() + 0.2 * abs(weights).sum() + weights @ weights
    assert crf.loss_ == pytest.approx(loss, rel=1e-5)
    assert loss < 1.01 * CRF(c1=0.2).fit(*data).loss_


def test_empty_sequences_and_weights_of_zero(forced):
    X, y = random_problem(0, 100)
    weights = np.random.default_rng(0).choice([0.0, 1, 1], len(X))
    crf = CRF().fit([[], *X, []], [[], *y, []], sample_weight=[1, *weights, 1])
    assert is_dual_alone(crf)
    assert crf.loss_ == pytest.approx(Textbook(X, y, {}, weights).lowest_loss(), rel=1e-5)


def test_a_larger_corpus_gets_dual_rounds_by_default(corpus):
    crf, alone = CRF().fit(corpus), CRF(dtype="float64").fit(corpus)
    assert is_dual_alone(crf) and set(solvers(alone)) == {"lbfgs"}
    assert crf.loss_ < alone.loss_ * (1 + 1e-6)
    again = CRF(random_state=5).fit(corpus)
    assert pickle.dumps(again.model_) == pickle.dumps(crf.model_)


def test_a_stop_that_the_user_set_is_left_to_lbfgs(corpus):
    names = solvers(CRF(period=2).fit(corpus))
    assert names[0] == "dual" and names[-1] == "lbfgs" and names == sorted(names)


@pytest.mark.parametrize(
    "params", [{"c2": 0}, {"max_iterations": 5}, {"early_stopping": 2}], ids=str
)
def test_settings_that_start_with_lbfgs(params, corpus):
    crf = CRF(**{"max_iterations": 40} | params).fit(corpus, None, *tagged_words(20, seed=1))
    assert set(solvers(crf)) == {"lbfgs"}


def test_data_that_starts_with_lbfgs():
    X, y = tagged_words(2000)
    as_four = [[[t for row in rows[k::4] for t in row] for k in range(4)] for rows in (X, y)]
    partly = X, [[None, *row[1:]] for row in y]
    for data in (X[:100], y[:100]), as_four, partly:
        assert set(solvers(CRF(max_iterations=40).fit(*data))) == {"lbfgs"}
    warm = CRF(max_iterations=40, warm_start=True)
    assert solvers(warm.fit(X, y))[0] == "dual" and "dual" not in solvers(warm.fit(X, y))


@pytest.mark.parametrize("params", [{}, {"period": 4, "c1": 0.1}], ids=str)
def test_resuming_anywhere_gives_the_same_bits(params, forced, tmp_path, monkeypatch):
    data = (*random_problem(0), *random_problem(1, 10))
    forced(2)
    unbroken = CRF(**params).fit(*data)
    n_dual = solvers(unbroken).count("dual")
    crf = CRF(**params, checkpoint=tmp_path / "checkpoint")
    for iteration in sorted({2, 7, n_dual - 1, n_dual, n_dual + 1, n_dual + 2}):
        if iteration <= len(unbroken.history_):
            interrupted_at(iteration, crf, *data)
            forced(1)  # as on a machine with fewer cores
    assert pickle.dumps(crf.fit(*data).model_) == pickle.dumps(unbroken.model_)
    assert [r | {"seconds": 0} for r in crf.history_] == [
        r | {"seconds": 0} for r in unbroken.history_
    ]


@pytest.fixture
def small_shards(monkeypatch):
    """Make a small corpus stand for a large one."""
    monkeypatch.setattr(building, "SHARD_BYTES", 40_000)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 200)
    monkeypatch.setattr(packing, "_BLOCK_TOKENS", 200)
    monkeypatch.setattr(packing, "_RUN_TOKENS", 20)
    monkeypatch.setattr(ascent, "_MOST_REPEATED_TOKENS", 0)


@pytest.mark.parametrize("params", [{}, {"c1": 0.2, "c2": 0.3}], ids=str)
def test_a_corpus_on_disk_gives_the_bits_of_one_in_memory(params, small_shards, tmp_path):
    (X, y), (X_real, y_real) = tagged_words(1000, real=False), tagged_words(500, seed=1)
    X, y = [[], *X, *X_real, []], [[], *y, *y_real, []]  # only the last shards have values
    weights = np.random.default_rng(0).choice([0.5, 1, 2], len(X))
    from_disk = CRF(**params).fit(Corpus.build(X, y, tmp_path / "corpus"), sample_weight=weights)
    assert len(list(tmp_path.glob("corpus/shard-*"))) > 5 and is_dual_alone(from_disk)
    in_memory = CRF(**params).fit(X, y, sample_weight=weights)
    assert from_disk.state_features_ == in_memory.state_features_


@pytest.mark.parametrize("key", ["label", "language"])
def test_sorted_shards_need_no_more_passes(key, small_shards, tmp_path):
    pairs = list(zip(*tagged_words(3000), strict=True))
    if key == "language":  # the second half has its own words, and other habits
        pairs[1500:] = [
            ([t | {"rare": f"x{t['rare']}"} for t in x], y[::-1]) for x, y in pairs[1500:]
        ]
    else:
        pairs.sort(key=lambda pair: sorted(pair[1]))
    mixed = [pairs[k] for k in np.random.default_rng(0).permutation(len(pairs))]
    in_order, shuffled = (
        CRF().fit(Corpus.build(*zip(*rows, strict=True), tmp_path / name))
        for name, rows in (("sorted", pairs), ("mixed", mixed))
    )
    assert is_dual_alone(in_order) and in_order.n_iter_ <= 1.3 * shuffled.n_iter_
    assert in_order.loss_ == pytest.approx(shuffled.loss_, rel=1e-5)


def test_variables_that_would_dwarf_a_corpus_in_memory_go_to_a_file(corpus, monkeypatch):
    expected, places = CRF().fit(corpus), []
    monkeypatch.setattr(choice, "_MOST_BYTES", 0)
    monkeypatch.setattr(choice, "on_disk", lambda *a: places.append(a[0]) or on_disk(*a))
    assert CRF().fit(corpus).state_features_ == expected.state_features_ and len(places) == 1


@pytest.mark.parametrize("params", [{}, {"c1": 0.2, "c2": 0.3}], ids=str)
def test_a_large_fit_resumes_without_repeating(params, corpus, small_shards, tmp_path, monkeypatch):
    unbroken, visits, visit = CRF(**params).fit(corpus), [], DualVariables.visit
    n_done, crf = 9 * unbroken.n_iter_ // 10, CRF(**params, checkpoint=tmp_path / "checkpoint")
    interrupted_at(n_done, crf, corpus)
    monkeypatch.setattr(DualVariables, "visit", lambda *a: visits.append(a) or visit(*a))
    assert crf.fit(corpus).loss_ == pytest.approx(unbroken.loss_, rel=1e-5)
    n_passes = solvers(crf).count("dual") - n_done - 1  # one iteration measures the weights
    assert len(visits) == 3 * n_passes and n_passes <= unbroken.n_iter_ - 1 - n_done + 5


def test_rough_weights_are_not_restarted_from(corpus, small_shards, tmp_path):
    unbroken, crf = CRF().fit(corpus), CRF(checkpoint=tmp_path / "checkpoint")
    interrupted_at(1, crf, corpus)
    losses = [[record["loss"] for record in m.history_] for m in (crf.fit(corpus), unbroken)]
    assert losses[0][2:] == losses[1]


def test_a_restart_that_ends_worse_than_it_began_is_not_kept(
    corpus, small_shards, tmp_path, monkeypatch
):
    crf = CRF(c1=0.1, c2=1e-3, max_iterations=20, checkpoint=tmp_path / "checkpoint")
    interrupted_at(8, crf, corpus)
    monkeypatch.setattr(ascent, "_is_safe_to_reset", lambda *_: True)
    monkeypatch.setattr(ascent, "_RESET_FACTOR", 1e-4)
    interrupted_at(10, crf, corpus)
    began, ruined, *_ = (record["loss"] for record in crf.fit(corpus).history_[8:])
    assert ruined > 2 * began and crf.loss_ <= began

    # Nor is it if L-BFGS has no iterations left to make up for it.
    (tmp_path / "checkpoint").unlink()
    for iteration in (8, 10):
        interrupted_at(iteration, crf, corpus)
    crf.set_params(max_iterations=10).fit(corpus)
    assert (crf.best_iteration_, crf.loss_) == (9, began)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="reserves no space")
def test_a_full_scratch_disk_is_named_and_leaves_the_checkpoint(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    corpus, path = Corpus.build(*tagged_words(1000), tmp_path / "corpus"), tmp_path / "checkpoint"
    crf = CRF(checkpoint=path)
    interrupted_at(5, crf, corpus)
    saved = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"scratch files.*corpus"):
        patch.setattr(os, "posix_fallocate", refuse)
        crf.fit(corpus)
    assert path.read_bytes() == saved
    assert crf.fit(corpus).loss_ == CRF().fit(corpus).loss_


@pytest.mark.parametrize("name", ["checkpoint-dual-2", "checkpoint-dual-3", "checkpoint-dual-4"])
@pytest.mark.parametrize("is_large", [False, True])
def test_the_golden_checkpoint_resumes(name, is_large, tmp_path, monkeypatch):
    monkeypatch.setattr(ascent, "_MOST_REPEATED_TOKENS", 0 if is_large else 100)
    X, y = [[["a"], ["b"], ["a", "c"]], [["b"], ["c"]]] * 8, [["p", "q", "q"], ["p", "q"]] * 8
    crf = CRF(checkpoint=shutil.copy(GOLDEN / name, tmp_path)).fit(X, y)
    assert solvers(crf)[:5] == ["dual"] * 5  # four are stored; afresh, so few tokens get none
    assert crf.loss_ == pytest.approx(CRF().fit(X, y).loss_, rel=1e-5)
