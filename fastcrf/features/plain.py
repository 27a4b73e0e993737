"""The plain Python encoder: the definition of attribute names, and the source of all their errors.

Names are python-crfsuite's. ``{"k": "v"}`` is ``k:v`` with value 1, ``{"k": 2.5}`` is ``k`` with
value 2.5, and what is nested under ``"k"`` gets the prefix ``k:``. Items of a vector are named by
their index.
"""

import decimal
import numbers
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from fastcrf.core.arrays import starts_of
from fastcrf.core.errors import (
    SequenceTypeError,
    at_token,
)
from fastcrf.features.buffer import MAX_VALUE, NameBuffer
from fastcrf.kernels.text.hashing import Names

_TEXT = (str, bytes)
_NUMBER = (numbers.Real, np.bool_, decimal.Decimal)
_MAX_DEPTH = 100  # stops a container that holds itself

Attribute = tuple[bytes, float]


def _shown(name: bytes) -> str:
    return repr(name.decode(errors="backslashreplace"))


def _utf8(text: Any, prefix: bytes) -> bytes:
    if isinstance(text, bytes):
        return text
    if not isinstance(text, str):
        under = f" under {_shown(prefix[:-1])}" if prefix else ""
        raise TypeError(f"feature name {text!r}{under} must be a string, not {type(text).__name__}")
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise ValueError(
            f"feature {prefix.decode(errors='replace') + text!r} holds a lone surrogate; "
            "decode the text with its right encoding"
        ) from None


def as_number(name: bytes, value: Any) -> Attribute:
    if value is None:
        raise TypeError(f"feature {_shown(name)} is None; leave it out or give it a string value")
    if not isinstance(value, _NUMBER):
        raise TypeError(
            f"feature {_shown(name)} has a value of type {type(value).__name__}; "
            "use a string, number, bool, dict, list or set"
        )
    try:
        number = float(value)
    except OverflowError:
        number = np.inf
    if not abs(number) <= MAX_VALUE:
        raise ValueError(
            f"feature {_shown(name)} is {number}; values must be finite and at most "
            f"{MAX_VALUE:g} in size, so leave it out or replace it"
        )
    return name, number


def _unwrapped(value: Any) -> Any:
    """Return a tensor or 0-D array as a Python value. A tensor of one item is a number."""
    if type(value) is str or not hasattr(value, "ndim"):
        return value
    if hasattr(value, "numel"):
        return value.item() if value.numel() == 1 else value.tolist()
    return value.item() if value.ndim == 0 and not isinstance(value, np.generic) else value


def _attributes(features: Any, prefix: bytes, depth: int) -> Iterator[Attribute]:
    if depth > _MAX_DEPTH:
        raise ValueError(f"feature {_shown(prefix[:40])}... is nested over {_MAX_DEPTH} deep")
    if hasattr(features, "keys"):
        for key, value in features.items():
            name = prefix + _utf8(key, prefix)
            value = _unwrapped(value)
            if isinstance(value, _TEXT):
                yield name + b":" + _utf8(value, name + b":"), 1.0
            elif isinstance(value, (Mapping, Set, list, tuple, np.ndarray)):
                yield from _attributes(value, name + b":", depth + 1)
            else:
                yield as_number(name, value)
    elif isinstance(features, Set):  # sorted: a set's order changes from one process to the next
        yield from sorted((prefix + _utf8(item, prefix), 1.0) for item in features)
    else:
        items = list(map(_unwrapped, features))
        if items and isinstance(items[0], _NUMBER):
            yield from (as_number(b"%s%d" % (prefix, i), item) for i, item in enumerate(items))
        else:
            yield from ((prefix + _utf8(item, prefix), 1.0) for item in items)


def token_attributes(features: Any) -> list[Attribute]:
    """Return the (name, value) pairs of one token."""
    if isinstance(features, _TEXT):
        raise TypeError(
            f"found the string {features[:40]!r} where a token's features belong; "
            f"write a list or dict, such as [{features[:40]!r}]"
        )
    if not isinstance(features, Iterable):
        raise TypeError(f"a token's features must be a dict or a list, not {features!r}")
    return list(_attributes(features, b"", 0))


def append_sequence(buffer: NameBuffer, sequence: Any, index: int) -> None:
    """Add a sequence of tokens to the buffer. Errors name the sequence by `index`."""
    if isinstance(sequence, (*_TEXT, Mapping, Set)) or not isinstance(sequence, Iterable):
        raise SequenceTypeError(
            index,
            None,
            f"is a {type(sequence).__name__}, not a list of tokens; "
            "X is a list of sequences, each a list with one dict or list of features per token",
            separator=" ",
        )
    tokens = []
    for position, features in enumerate(sequence):
        try:
            tokens.append(token_attributes(features))
        except (TypeError, ValueError) as error:
            raise at_token(error, index, position) from None
    append_attributes(buffer, tokens)


def append_attributes(buffer: NameBuffer, tokens: list[list[Attribute]]) -> None:
    names = [name for token in tokens for name, _ in token]
    buffer.append(
        starts_of([len(token) for token in tokens]),
        Names(np.frombuffer(b"".join(names), np.uint8), starts_of([len(name) for name in names])),
        np.array([value for token in tokens for _, value in token]),
    )
