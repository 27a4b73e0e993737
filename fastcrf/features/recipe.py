"""A recipe makes attributes out of raw tokens, and is stored with the model."""

from collections.abc import Iterator
from typing import Any, Protocol

from fastcrf.features.buffer import NameBuffer


class Recipe(Protocol):
    @property
    def spec(self) -> dict[str, Any]:
        """JSON data with a "kind" and a "version", from which the same recipe can be made again."""

    def batches(self, X: Any) -> Iterator[NameBuffer]:
        """Yield the attributes of X's sequences, as `Encoder.batches` does."""
