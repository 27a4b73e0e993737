"""The entries of `Tokens`, inside kernels."""

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import Tokens
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.jit.primitives import get, put


@inline_step
def value_of(tokens: Tokens, k: int) -> float:
    """Return the value of entry k. An empty array of values stands for all ones."""
    return get(tokens.values, k) if len(tokens.values) else 1.0


@kernel
def mark_zeros(columns: Array, values: Array) -> bool:
    """Turn column c into ~c where the value is 0, as in `Tokens`. Say if any is neither 0 nor 1."""
    n_real = 0
    for k in range(len(columns)):
        value = get(values, k)
        put(columns, k, ~get(columns, k) if value == 0 else get(columns, k))
        n_real += (value != 0) & (value != 1)
    return n_real > 0
