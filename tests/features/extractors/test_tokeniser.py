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


@given(st.text())
def test_tokens_are_in_order_and_hold_all_that_can_be_seen(text):
    bounds = list(token_bounds(text))
    assert all(before[1] <= after[0] for before, after in pairwise(bounds))
    kept = "".join(text[start:end] for start, end in bounds)
    assert list(filter(str.isprintable, kept)) == [c for c in text if c.isprintable() and c != " "]
