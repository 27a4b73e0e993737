from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcrf.features.extractors.tokeniser import token_bounds


@pytest.mark.parametrize(
    "tokens",
    [
        ["Mira", "'", "s", " ", "York", "-", "based", "\r\n", "(", "U.S.", ")", "..."],
        ["J.", " ", "Roy-Li", " ", "anti", "-", "AT&T", " ", "a.org", "/", "F-16", " ", "B", "."],
        ["1,234.50", "€", "\u00a0", "B2B", ",", " ", "10:30", "."],
        ["Zoe\u0308", " ", "हिन्दी", "।", " ", "می\u200cروم", "،", " ", "서울에", " ", "Ελλάδα"],
        ["東", "京", "で", "iPhone", "を", "。", "𠮷", "ｶﾞ", "ที่", "น"],
        ["👩🏽\u200d🚒", "🙂", "🇵🇹", "🇪🇸", "❤\ufe0f", "ok"],
    ],
)
def test_version_1(tokens):
    text = "".join(tokens)
    assert [text[a:b] for a, b in token_bounds(text)] == list(filter(str.strip, tokens))


@pytest.mark.parametrize(
    "tokens",
    [
        ["3", "x", "400", "m", " ", "Jean", "-", "Luc", " ", "U", ".", "S", ".", ".", " ", "McKay"],
        ["1", ",", "25", "€", " ", "Zoe\u0308", " ", "हिन्दी", " ", "東", "京", "👩🏽\u200d🚒"],
        ["서", "울", "에", " ", "\u1109\u1165", "\u110b\u116e\u11af"],
    ],
)
def test_version_2(tokens):
    text = "".join(tokens)
    assert [text[a:b] for a, b in token_bounds(text, 2)] == list(filter(str.strip, tokens))


@given(st.text(), st.sampled_from([1, 2]))
def test_tokens_are_in_order_and_hold_all_that_can_be_seen(text, version):
    bounds = list(token_bounds(text, version))
    assert all(before[1] <= after[0] for before, after in pairwise(bounds))
    kept = "".join(text[start:end] for start, end in bounds)
    assert list(filter(str.isprintable, kept)) == [c for c in text if c.isprintable() and c != " "]
