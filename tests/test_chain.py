import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from fastcrf import chain
from fastcrf.lattice import long_lattice
from tests.strategies import chains
from tests.support import Enumeration


@given(chains(), st.booleans())
def test_inference_matches_enumeration(scores, with_ends):
    ends = {}
    if with_ends:
        start, end = np.random.default_rng(0).normal(size=(2, scores[0].shape[1]))
        ends = {"start": start, "end": end}
    truth = Enumeration(*scores, **ends)
    assert_allclose(chain.log_partition(*scores, **ends), truth.log_z, atol=1e-9)
    both = chain.forward(*scores, **ends) + chain.backward(*scores, **ends)
    assert_allclose(logsumexp(both, axis=1), truth.log_z, atol=1e-9)
    if truth.log_z == -np.inf:
        for function in (chain.marginals, chain.pairwise_marginals, chain.viterbi):
            with pytest.raises(ValueError, match=r"token \d: no path is allowed"):
                function(*scores, **ends)
        return
    assert_allclose(chain.marginals(*scores, **ends), truth.marginals(), atol=1e-9)
    assert_allclose(chain.pairwise_marginals(*scores, **ends), truth.pairwise(), atol=1e-9)
    path, score = chain.viterbi(*scores, **ends)
    assert_allclose([score, truth.score(path)], truth.scores.max(), atol=1e-9)


@given(chains(per_step=False))
def test_forward_sums_the_prefixes(scores):
    emissions, transitions = scores
    for t, row in enumerate(chain.forward(emissions, transitions)):
        prefixes = Enumeration(emissions[: t + 1], transitions)
        by_last_label = prefixes.scores.reshape(-1, len(row))
        assert_allclose(row, logsumexp(by_last_label, axis=0), atol=1e-9)


def test_an_empty_chain_has_one_empty_path():
    scores = np.zeros((0, 3)), np.zeros((3, 3))
    assert chain.log_partition(*scores) == 0
    assert chain.marginals(*scores).shape == chain.backward(*scores, end=[1, 2, 3]).shape == (0, 3)
    assert chain.pairwise_marginals(*scores).shape == (0, 3, 3)
    path, score = chain.viterbi(*scores)
    assert (len(path), score) == (0, 0)


def test_any_array_like_is_read_and_left_unchanged():
    emissions = np.asfortranarray(np.arange(6, dtype=np.float64).reshape(3, 2))
    path, score = chain.viterbi(emissions, [[0, 0], [0, -9]], start=[0, 1])
    assert (path.tolist(), score) == ([1, 0, 1], 9)
    assert emissions.tolist() == [[0, 1], [2, 3], [4, 5]]


@pytest.mark.parametrize(
    ("emissions", "transitions", "message"),
    [
        ([[0, np.nan]], np.zeros((2, 2)), r"emissions\[0, 1\] is nan"),
        ([[0, 0]], [[0, 0], [np.inf, 0]], r"transitions\[1, 0\] is inf"),
        ([0, 0], np.zeros((2, 2)), r"shape \(T, L\)"),
        (np.zeros((3, 2)), np.zeros((3, 2, 2)), r"\(2, 2\) or \(2, 2, 2\)"),
        ([["a"]], [[0]], "real numbers"),
    ],
)
def test_bad_scores_are_named(emissions, transitions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chain.log_partition(emissions, transitions)


@given(chains(), st.integers(1, 30))
def test_nbest_sampling_and_tables_match_enumeration(scores, n):
    truth = Enumeration(*scores)
    allowed = np.sort(truth.scores[truth.scores > -np.inf])[::-1]
    assume(len(allowed))
    ranked = chain.nbest(*scores, n)
    assert len({tuple(path) for path, _ in ranked}) == len(ranked)
    assert_allclose([score for _, score in ranked], allowed[:n], atol=1e-9)
    assert_allclose([truth.score(path) for path, _ in ranked], allowed[:n], atol=1e-9)

    drawn = chain.sample(*scores, 4000, random_state=0)
    shares = np.eye(truth.n_labels)[drawn].mean(axis=0)
    assert_allclose(shares, truth.marginals(), atol=0.04)
    assert all(truth.score(path) > -np.inf for path in np.unique(drawn, axis=0))

    emissions, transitions = scores
    for t, rows in enumerate(
        zip(chain.filtered(*scores), chain.viterbi_table(*scores), strict=True)
    ):
        prefixes = Enumeration(
            emissions[: t + 1], transitions[:t] if transitions.ndim == 3 else transitions
        )
        assert_allclose(rows[0], prefixes.marginals()[-1], atol=1e-9)
        assert_allclose(rows[1], prefixes.scores.reshape(-1, truth.n_labels).max(axis=0), atol=1e-9)


@given(chains())
def test_checkpointed_passes_match_enumeration(scores):
    ends = np.random.default_rng(0).normal(size=(2, scores[0].shape[1]))
    truth = Enumeration(*scores, *ends)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_lattice, "LONG_CELLS", 0)
        patch.setattr(long_lattice, "_SHORTEST_BLOCK", 1)
        assert_allclose(chain.log_partition(*scores, *ends), truth.log_z, atol=1e-9)
        assume(truth.log_z > -np.inf)
        assert_allclose(chain.marginals(*scores, *ends), truth.marginals(), atol=1e-9)
        assert_allclose(chain.pairwise_marginals(*scores, *ends), truth.pairwise(), atol=1e-9)
