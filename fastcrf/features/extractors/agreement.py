"""Measures how far the training tokens are those that the tokeniser would cut from raw text.

Pickles refer to this module: do not move it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.extractors.tokeniser import (
    AT_BLANKS,
    FINE,
    ORDINARY,
    is_one_token,
    symbols_of,
)

_SAMPLE_TOKENS = 20_000
_PUNCTUATION, _LEAST_ATTACHED = tuple(",.;:)"), 0.02
_CLEAR_GAIN = 0.3  # in agreement, for the fine tokeniser to be chosen by the tokens alone


class CutTokens(list[str]):
    """A sequence from `read`, with what a model that is fitted on it should remember.

    The tokens cannot show how they were cut: the ordinary tokeniser leaves each of the fine one's
    whole too. So each sequence says it, and any selection of them can tell `fit`.
    """

    tokeniser: int | None = None  # None if the file came in tokens, and none was chosen
    remembered: Mapping[str, Any] = {}  # further fields of the model's `FileLayout`
    document: tuple[str, int] | None = None  # its file and its number, if it was split


class FineTokens(CutTokens):
    """Only older pickles have this."""

    tokeniser = FINE


class TokenSample:
    """Counts the first tokens of the training data, if each is just a word."""

    def __init__(self) -> None:
        self._counts, self._n_wanted = Counter[str](), _SAMPLE_TOKENS
        self._cut: CutTokens | None = None  # a sequence that says how it was cut

    def watching(self, X: Any) -> Any:
        """Return X with its tokens counted, or an iterator over it that counts them."""
        if not self._n_wanted:
            return X
        if isinstance(X, Table):
            if X.width == 1:
                words, ids = X._replace(spans=X.spans[: self._n_wanted]).distinct(0)
                self._counts.update(dict(zip(words, np.bincount(ids).tolist(), strict=True)))
                self._n_wanted -= len(ids)
            return X
        return self._counting(X)

    def _counting(self, X: Iterable[Any]) -> Iterator[Any]:
        for sequence in X:
            if self._n_wanted and isinstance(sequence, (list, tuple, np.ndarray)):
                tokens = sequence[: self._n_wanted] if getattr(sequence, "ndim", 1) else ()
                self._counts.update(word for word in map(_word, tokens) if word is not None)
                self._n_wanted -= len(tokens)
                self._cut = sequence if isinstance(sequence, CutTokens) else self._cut
            yield sequence

    def recorded_in(self, layout: FileLayout) -> FileLayout:
        """Return the layout with the tokeniser that suits these tokens, and its agreement."""
        if layout.version == 1:
            return layout
        version, is_chosen = layout.tokeniser, layout.is_tokeniser_chosen
        if self._cut is not None:
            version, is_chosen = self._cut.tokeniser or version, bool(self._cut.tokeniser)
            layout = layout._replace(tokeniser=version, **self._cut.remembered)
        if not self._counts:
            return layout
        if version == ORDINARY and not is_chosen and self._keep_their_punctuation():
            version = AT_BLANKS
        share = self._agreement(version)
        may_gain = share < 1 - _CLEAR_GAIN and not is_chosen
        if may_gain and self._agreement(FINE) > share + _CLEAR_GAIN:
            version, share = FINE, self._agreement(FINE)  # as for Korean, a syllable to a token
        return layout._replace(tokeniser=version, agreement=round(share, 3))

    def _keep_their_punctuation(self) -> bool:
        """Say if commas and the like mostly stay on their words, as when text is cut at blanks."""
        ends = [(word, n) for word, n in self._counts.items() if word.endswith(_PUNCTUATION)]
        n_alone = sum(n for word, n in ends if not word.strip("".join(_PUNCTUATION)))
        n_attached = sum(n for word, n in ends if not is_one_token(word, ORDINARY))
        return n_attached > max(3 * n_alone, _LEAST_ATTACHED * self._counts.total())

    def _agreement(self, version: int) -> float:
        """Return the share of the tokens that the tokeniser would cut just so."""
        counts = self._counts.items()
        n_whole = sum(n for word, n in counts if is_one_token(word, version))
        # Where most tokens are single letters, they spell out words that it would leave whole.
        n_letters = sum(
            n for w, n in counts if len(w) == 1 and symbols_of(w, min(version, FINE)) in "Aa"
        )
        n_tokens = self._counts.total()
        return (n_whole - n_letters * (2 * n_letters > n_tokens)) / n_tokens


def _word(token: Any) -> str | None:
    if isinstance(token, (list, tuple)) and len(token) == 1:
        token = token[0]
    return token if isinstance(token, str) else None
