import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastcrf.features.vocabulary import FoldedColumns, Vocabulary, hashes_of
from fastcrf.kernels.text.hashing import Names


def as_names(strings):
    text = np.frombuffer(bytearray(b"".join(strings) + b"\xff" * 8), np.uint8)
    return Names(text, np.cumsum([0, *map(len, strings)]))


def murmur64a(data, seed=0):
    m, mask = 0xC6A4A7935BD1E995, 2**64 - 1
    state, whole = seed ^ (len(data) * m & mask), len(data) // 8 * 8
    for start in range(0, whole, 8):
        word = int.from_bytes(data[start : start + 8], "little") * m & mask
        state = (state ^ ((word ^ word >> 47) * m & mask)) * m & mask
    if data[whole:]:
        state = (state ^ int.from_bytes(data[whole:], "little")) * m & mask
    state = (state ^ state >> 47) * m & mask
    return state ^ state >> 47


def test_the_reference_passes_smhashers_verification():
    digests = [murmur64a(bytes(range(n)), 256 - n).to_bytes(8, "little") for n in range(256)]
    assert murmur64a(b"".join(digests)) & 0xFFFFFFFF == 0x1F0D3804


@given(st.lists(st.binary(max_size=40)))
def test_the_hash_is_murmur64a(strings):
    expected = [murmur64a(string) for string in strings]
    assert hashes_of(as_names(strings)).tolist() == expected
    assert FoldedColumns(1000).add(as_names(strings)).tolist() == [h % 1000 for h in expected]


def test_columns_follow_first_appearance_as_the_table_grows():
    random, vocabulary, seen = np.random.default_rng(0), Vocabulary(), {}
    for size in (0, 3, 100, 30_000, 30_000):
        strings = [b"w%d" % number for number in random.integers(0, 50_000, size)]
        expected = [seen.setdefault(string, len(seen)) for string in strings]
        assert vocabulary.add(as_names(strings)).tolist() == expected
    assert vocabulary.strings() == [string.decode() for string in seen]
    assert vocabulary.find(hashes_of(as_names([b"other"]))).tolist() == [-1]
