"""Compiling, caching and threading kernels: the only place that knows Numba."""
