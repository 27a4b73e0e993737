"""Symbols of Numba's own, which the launcher needs, without the cost of starting its compiler."""

from numba import _helperlib
from numba.core.runtime import _nrt_python


def address_of(symbol: str) -> int | None:
    prefix, _, name = symbol.partition("_")
    helpers = {"numba": _helperlib.c_helpers, "NRT": _nrt_python.c_helpers}
    return helpers.get(prefix, {}).get(name)
