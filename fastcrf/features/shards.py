"""A corpus as plain data: shards of arrays, and the schema that gives their numbers a meaning."""

from typing import NamedTuple

from fastcrf.features.labels import Labels
from fastcrf.features.recipe import Recipe
from fastcrf.features.vocabulary import Columns
from fastcrf.kernels.arrays import Array
from fastcrf.kernels.tokens import Tokens


class Shard(NamedTuple):
    tokens: Tokens
    labels: Array | None  # `Labels.ids`

    @property
    def n_sequences(self) -> int:
        return len(self.tokens.sequence_starts) - 1

    @property
    def n_tokens(self) -> int:
        return len(self.tokens.token_starts) - 1


class Schema(NamedTuple):
    columns: Columns
    labels: Labels | None  # without ids
    input_width: int | None
    recipe: Recipe | None
