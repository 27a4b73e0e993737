import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import CRF
from fastcrf.features.extractors.text import TextExtractor
from tests.support import GOLDEN, attribute_names


def features_of(word):
    names = attribute_names(TextExtractor(), [[word]])[0][0]
    return dict(name.split("=", 1) for name in names[1:])


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("McCoy-42", {"lower[0]": "mccoy-42", "shape[0]": "XxXx-d", "suffix3[0]": "-42"}),
        ("ΟΔΟΣ", {"lower[0]": "οδοσ", "shape[0]": "X"}),
        ("Straße", {"lower[0]": "strasse"}),
        ("東京タワー", {"shape[0]": "CjKa", "prefix2[0]": "東京"}),
        ("किताबें", {"shape[0]": "De", "suffix1[0]": "बें", "prefix1[0]": "कि"}),
        ("٣٤", {"shape[0]": "d"}),
        ("🙂", {"shape[0]": "*", "suffix1[0]": "🙂"}),
    ],
)
def test_any_script(word, expected):
    assert features_of(word).items() >= expected.items()


def test_a_short_word_has_no_long_affix():
    assert "suffix2[0]" in features_of("ab") and "suffix3[0]" not in features_of("ab")


def test_decomposed_accents_match_composed_ones():
    tokens = [("Éléphant", "né"), ("한국어", "ñ")]
    decomposed = [[unicodedata.normalize("NFD", cell) for cell in token] for token in tokens]
    assert attribute_names(TextExtractor(), [tokens]) == attribute_names(
        TextExtractor(), [decomposed]
    )


def test_version_1_makes_the_same_attributes_as_ever():
    golden = json.loads((GOLDEN / "text-features-1.json").read_text("utf-8"))
    assert attribute_names(TextExtractor(), [golden["tokens"]]) == [golden["attributes"]]


def test_unseen_words_are_tagged_by_their_looks():
    X = [["Anna", "walked"], [], ["Omar", "talked"], ["jumped", "Lena"]]
    crf = CRF(features="text").fit(X, [["N", "V"], [], ["N", "V"], ["V", "N"]])
    assert crf.predict([["rested", "Zoe"], []]) == [["V", "N"], []]
    assert crf.predict([[]]) == [[]]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (["a sentence"], "sequence 0 is a str"),
        ([["ok"], ["ok", {"w": 1}]], "sequence 1, token 1: .* raw tokens"),
        ([["ok", None]], "sequence 0, token 1"),
        ([["ok", ("a", "b")]], "sequence 0, token 1 has 2 columns"),
        ([[("a", "b")]], "have 2 columns, but 1 are expected"),
    ],
)
def test_bad_tokens_are_named(X, message):
    crf = CRF(features="text", max_iterations=1).fit([["a"]], [["x"]])
    with pytest.raises((TypeError, ValueError), match=message):
        crf.predict(X)


@given(st.text(st.characters(max_codepoint=127)))
def test_ascii_words_have_the_features_that_any_other_would(word):
    # The Kelvin sign is no ASCII, and its composed form is K.
    assert features_of("K" + word) == features_of("\u212a" + word)
