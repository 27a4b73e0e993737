"""What every feature source is: some tables, and the patterns that read them."""

import hashlib
from typing import Any, ClassVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import cached_attribute
from fastcrf.features.buffer import BlockColumns
from fastcrf.features.extractors.patterns import Column, Lookup, Pattern, Read, window
from fastcrf.features.extractors.token_table import Distinct, Table


class FeatureSource(Lookup):
    """A new source is a subclass in a file of its own, and a row in `extractors/factory.py`.

    It is made from just what a model stores: `settings`, which are JSON data, and `arrays`. A
    subclass checks both when it is made, as they may come from a file. Saved models name a source
    by its kind and version, so a version's attributes must never change.
    """

    kind: ClassVar[str]
    version: ClassVar[int] = 1
    least_coverage: ClassVar[float]  # a smaller share of the tokens suggests a mistake
    block: BlockColumns | None = None  # if it gives numbers, and not only patterns

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.settings, self.arrays = settings, arrays

    @cached_attribute
    def spec(self) -> dict[str, Any]:
        """Its digest tells a model's tables from other tables."""
        digest = hashlib.sha256()
        for name in sorted(self.arrays):
            digest.update(np.ascontiguousarray(self.arrays[name]).data)
        identity = {"kind": self.kind, "version": self.version, "digest": digest.hexdigest()[:16]}
        return identity | {"settings": self.settings}

    @property
    def definition(self) -> dict[str, Any]:
        """The part of the spec that decides the attributes."""
        return self.spec

    @property
    def title(self) -> str:
        """What to call it in messages."""
        return self.kind

    def describe(self) -> str:
        """Say what it holds, in a few words."""
        raise NotImplementedError

    def patterns(self) -> list[Pattern]:
        raise NotImplementedError

    def rows(self, table: Table) -> Array:
        """Return each token's row of `block`."""
        raise NotImplementedError

    def covers(self, table: Table, words: Distinct) -> Array:
        """Say for each token if the source knows anything of it."""
        raise NotImplementedError

    def _pattern(self, name: str, view: int, offset: int) -> Pattern:
        return window(name, [Read(Column(0, lookup=self), view, offset)])

    def _array(self, name: str, dtype: Any, length: int | None = None) -> Array:
        """Return one of the arrays, having checked that it is a vector of this type and length."""
        array = self.arrays[name]
        self._require(array.dtype == dtype and array.ndim == 1 and length in (None, len(array)))
        return array

    def _require(self, condition: Any) -> None:
        if not condition:
            raise ValueError(f"the tables of its {self.kind} are damaged")
