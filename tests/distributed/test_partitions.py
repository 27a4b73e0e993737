import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastcrf.core.arrays import starts_of
from fastcrf.core.memory_maps import file_behind
from fastcrf.core.tokens import Tokens, concatenated
from fastcrf.distributed.partitions import assign, cut_partitions, interleaved, settled
from fastcrf.train.problem.gold import Part


def part_with(lengths, first):
    n_tokens = sum(lengths)
    token_starts = starts_of(np.arange(n_tokens) % 3)
    columns = np.arange(token_starts[-1], dtype=np.int32)
    tokens = Tokens(starts_of(lengths), token_starts, columns, np.zeros(0))
    weights = 1.0 + (first + np.arange(len(lengths))) // 4
    return Part(tokens, np.arange(n_tokens, dtype=np.int32), weights, first)


def per_token(parts):
    tokens = concatenated([part.tokens for part in parts])
    lengths = np.diff(tokens.sequence_starts)
    numbers = np.concatenate([part.first + np.arange(len(part.weights)) for part in parts])
    return [
        tokens.token_starts.tolist(),
        tokens.columns.tolist(),
        np.concatenate([part.labels for part in parts]).tolist(),
        np.concatenate([part.weights for part in parts]).repeat(lengths).tolist(),
        numbers.repeat(lengths).tolist(),
    ]


@given(st.lists(st.lists(st.integers(0, 9), max_size=60), min_size=1, max_size=4))
def test_shares_hold_every_token_once_and_in_files(tmp_path_factory, shards):
    shards[-1].append(1)
    firsts = starts_of(list(map(len, shards)))
    parts, folder = list(map(part_with, shards, firsts)), tmp_path_factory.getbasetemp()
    partitions = [settled(partition, None, folder) for partition in cut_partitions(parts, 2)]
    pieces = [piece for partition in partitions for piece in partition]
    assert per_token(pieces) == per_token(parts)
    assert all(file_behind(a) for p in pieces for a in (*p.tokens[:4], p.labels, p.weights))
    largest = max(sum(len(piece.labels) for piece in partition) for partition in partitions)
    assert largest <= sum(map(sum, shards)) / 24 + 10


@given(
    st.integers(1, 99),
    st.lists(st.dictionaries(st.sampled_from("abcdef"), st.integers(1, 8), min_size=1), max_size=5),
)
def test_every_deal_is_whole_and_near_the_best(n_partitions, clusters):
    assignments = {}
    for threads in clusters:
        assignments = assign(n_partitions, assignments, threads)
        assert sorted(k for assignment in assignments.values() for k in assignment) == list(
            range(n_partitions)
        )
        best = sorted(k / n for n in threads.values() for k in range(1, n_partitions + 1))[
            n_partitions - 1
        ]
        assert max(len(assignments[worker]) / n for worker, n in threads.items()) <= 1.1 * best
        assert assign(n_partitions, assignments, threads) == assignments


@given(st.integers(2, 6), st.integers(24, 999))
def test_every_worker_gets_some_of_each_part_of_the_corpus(n_workers, n_partitions):
    n_partitions = max(n_partitions, 8 * n_workers)
    order = interleaved(list(range(n_partitions)), n_workers)
    assert sorted(order) == list(range(n_partitions))
    for numbers in assign(n_partitions, {}, dict.fromkeys("abcdef"[:n_workers], 1)).values():
        assert {3 * order[k] // n_partitions for k in numbers} == {0, 1, 2}


def test_a_newcomer_takes_shares_and_no_others_move():
    assignments = assign(6, {}, {"a": 1, "b": 1})
    assert assignments == {"a": [0, 1, 2], "b": [3, 4, 5]}
    assert assign(6, assignments, {"a": 1, "b": 1, "c": 1}) == {
        "a": [0, 1],
        "b": [3, 4],
        "c": [2, 5],
    }
