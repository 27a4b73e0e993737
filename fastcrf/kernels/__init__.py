"""Compiled arithmetic on plain arrays. Kernels check no bounds: their callers do.

A `@kernel` or `@chunked` function is called from Python, and a `@step` only from other compiled
code. A chunk is one thread's portion of the work. ``get(a, i)`` is ``a[i]``, and ``put(a, i, x)``
is ``a[i] = x``. `load` and `store` move a panel: 8 to 48 adjacent numbers held in SIMD registers,
whose size is given by the argument `lanes`. All of these come from `fastcrf.jit`.
"""
