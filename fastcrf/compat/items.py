"""Sequences of features and of labels, as python-crfsuite takes them."""

from collections.abc import Iterable, Iterator
from typing import Any

from fastcrf.core.arrays import split_runs
from fastcrf.features.encoder import Encoder


class ItemSequence:
    """One sequence's features, flattened into named values.

    Parameters
    ----------
    pyseq : iterable
        A dict or list of features per token.
    """

    def __init__(self, pyseq: Any) -> None:
        self._attributes: list[list[tuple[Any, float]]] = []
        for batch in Encoder().batches([pyseq]):
            names, tokens = batch.spelt_out()
            pairs = list(zip(map(_decoded, names), tokens.values.tolist(), strict=True))
            self._attributes = split_runs(pairs, tokens.token_starts)
        self._tokens = list(map(_summed, self._attributes))

    def items(self) -> list[dict[str, float]]:
        """Return a ``{name: value}`` dict per token. A repeated name shows its last value."""
        return list(map(dict, self._attributes))

    def __iter__(self) -> Iterator[dict[str, float]]:
        return iter(self._tokens)

    def __len__(self) -> int:
        return len(self._tokens)

    def __repr__(self) -> str:
        return f"<ItemSequence of size {len(self)}>"


def _decoded(name: bytes) -> str | bytes:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name


def _summed(attributes: list[tuple[Any, float]]) -> dict[str, float]:
    """Return a token that scores as these attributes do: a repeated one counts each time."""
    token = dict(attributes)
    if len(token) < len(attributes):
        token = dict.fromkeys(token, 0.0)
        for name, value in attributes:
            token[name] += value
    return token


def decoded_labels(yseq: Iterable[Any]) -> list[Any]:
    return [label.decode() if isinstance(label, bytes) else label for label in yseq]
