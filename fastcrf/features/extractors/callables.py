"""Feature extractors that call the user's functions. A model stores only their names."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fastcrf.core.arrays import split_runs
from fastcrf.core.errors import (
    SequenceTypeError,
    at_token,
)
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.encoder import Encoder
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.labels import Label
from fastcrf.features.plain import Attribute, append_attributes, as_number, token_attributes

SEGMENT_PREFIX = b"segment of "


def name_of(function: Any) -> str:
    return str(getattr(getattr(function, "func", function), "__name__", type(function).__name__))


class _CallingExtractor(FeatureExtractor):
    def fill(
        self, X: Any, buffer: NameBuffer, first: int, check_width: Callable[[int], None]
    ) -> Iterator[None]:
        for s, x in enumerate(X, first):
            if not hasattr(x, "shape") and not isinstance(x, Sequence):
                if isinstance(x, Mapping) or not isinstance(x, Iterable):
                    problem = f"is a {type(x).__name__}, not a list of tokens"
                    raise SequenceTypeError(s, None, problem, separator=" ")
                x = list(x)
            append_attributes(buffer, self._attributes(x, s, check_width))
            if buffer.is_half_full:
                yield

    def _attributes(
        self, x: Any, s: int, check_width: Callable[[int], None]
    ) -> list[list[Attribute]]:
        raise NotImplementedError


def _at(s: int, t: int, read: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``read(*arguments)``, adding sequence s and token t to any error that it raises."""
    try:
        return read(*arguments)
    except (TypeError, ValueError) as error:
        raise at_token(error, s, t) from None


class FeatureFunctions(_CallingExtractor):
    """Each f(y_prev, y, x, t) becomes an attribute per label or pair of labels, with one weight.

    y_prev is None at the first token. A value that does not depend on y_prev is a state feature.
    """

    has_transitions = False

    def __init__(self, functions: Sequence[Any], classes: Sequence[Label]) -> None:
        self.functions, self._classes = tuple(functions), classes
        names = list(map(name_of, functions))
        self.spec = {"kind": "functions", "version": 1, "names": names, "classes": list(classes)}
        self._prefixes = [f"{k} {name}".encode() for k, name in enumerate(names)]

    def attribute(self, k: int, previous: int | None, label: int) -> bytes:
        """Return the attribute of function k at a label, or at a pair of labels, by number."""
        return self._prefixes[k] + (
            b"@%d" % label if previous is None else b"@%d>%d" % (previous, label)
        )

    def _attributes(
        self, x: Any, s: int, check_width: Callable[[int], None]
    ) -> list[list[Attribute]]:
        tokens: list[list[Attribute]] = []
        for t in range(x.shape[0] if hasattr(x, "shape") else len(x)):
            tokens.append([])
            for (k, function), (j, label) in itertools.product(
                enumerate(self.functions), enumerate(self._classes)
            ):
                if t == 0 or getattr(function, "state_only", False):
                    values = [function(None, label, x, t)]
                else:
                    values = [function(previous, label, x, t) for previous in self._classes]
                numbers = [
                    value if value is False else _at(s, t, as_number, self._prefixes[k], value)[1]
                    for value in values
                ]
                places = [(None, numbers[0])] if len(set(numbers)) == 1 else enumerate(numbers)
                tokens[-1] += [(self.attribute(k, i, j), value) for i, value in places if value]
        return tokens


class SegmentFunction(_CallingExtractor):
    """Adds the features of each segment, f(x, start, end), to the segment's last token.

    Their names start with the segment's length, as in "segment of 3:". The token's other attributes
    come from the extractor `inner`, or from x itself if that is None.
    """

    def __init__(self, function: Any, max_length: int, inner: FeatureExtractor | None) -> None:
        self.functions, self._max_length, self._inner = (function,), max_length, inner
        self.has_transitions = inner is None or inner.has_transitions
        if inner is not None:
            self.sources, self.arrays = inner.sources, inner.arrays
        self.edge_prefixes = inner.edge_prefixes if inner else ()
        self.spec = {"kind": "segments", "version": 1, "names": [name_of(function)]}
        self.spec |= {"max_length": max_length, "inner": inner and inner.spec}

    def _attributes(
        self, x: Any, s: int, check_width: Callable[[int], None]
    ) -> list[list[Attribute]]:
        encoder, tokens = Encoder(self._inner), []
        encoder.n_read = s
        for buffer in encoder.batches([x]):
            distinct, batch = buffer.spelt_out()
            names = [distinct[k] for k in batch.columns.tolist()]
            tokens = split_runs(
                list(zip(names, batch.values.tolist(), strict=True)), batch.token_starts
            )
        if encoder.input_width is not None:
            check_width(encoder.input_width)
        for t, token in enumerate(tokens):
            for length in range(1, min(t + 1, self._max_length) + 1):
                found = self.functions[0](x, t + 1 - length, t + 1)
                if found is None:
                    continue
                if isinstance(found, str) or not isinstance(found, Iterable):
                    found = {self.spec["names"][0]: found}
                prefix = b"%s%d:" % (SEGMENT_PREFIX, length)
                token += [(prefix + name, v) for name, v in _at(s, t, token_attributes, found)]
        return tokens
