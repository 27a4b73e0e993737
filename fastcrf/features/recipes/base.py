"""A recipe makes attributes out of raw tokens, and is stored with the model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fastcrf.features.buffer import NameBuffer
from fastcrf.features.recipes.patterns import Patterns
from fastcrf.features.recipes.token_table import Table, tables_of


class Recipe:
    # JSON data with a "kind" and a "version", from which the same recipe can be made again.
    spec: dict[str, Any]
    functions: tuple[Any, ...] = ()  # the user's, which no file holds
    has_transitions = True
    # The attributes that get a weight per pair of labels, and those that get none per label.
    edge_prefixes: tuple[str, ...] = ()
    stateless_prefixes: tuple[str, ...] = ()

    @property
    def definition(self) -> dict[str, Any]:
        """The part of the spec that decides the attributes."""
        return {key: value for key, value in self.spec.items() if key not in FileLayout._fields}

    def fill(
        self, X: Any, buffer: NameBuffer, first: int, see_width: Callable[[int], None]
    ) -> Iterator[None]:
        """Write X's attributes, yielding whenever the buffer must be emptied.

        Errors count sequences from `first`.
        `see_width` is told how many columns the tokens have, if that must always be the same.
        """
        raise NotImplementedError


class FileLayout(NamedTuple):
    """The columns of the training file, if there was one, for reading others like it."""

    n_inputs: int | None = None
    label_column: int | str | None = None


class PatternRecipe(Recipe):
    """A recipe over rows of text."""

    layout: FileLayout

    def patterns(self, width: int, see_width: Callable[[int], None]) -> Patterns:
        """Return the patterns for tokens with this many columns."""
        raise NotImplementedError

    def fill(
        self, X: Any, buffer: NameBuffer, first: int, see_width: Callable[[int], None]
    ) -> Iterator[None]:
        for table in [X] if isinstance(X, Table) else tables_of(X, first):
            patterns = self.patterns(table.width, see_width) if len(table.spans) else Patterns([])
            yield from patterns.fill(table, buffer)
