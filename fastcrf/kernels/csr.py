"""Reads `Tokens` inside kernels."""

from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import inline_step
from fastcrf.jit.primitives import get


@inline_step
def value_of(tokens: Tokens, k: int) -> float:
    """Return the value of entry k. An empty array of values stands for all ones."""
    return get(tokens.values, k) if len(tokens.values) else 1.0
