"""Kernels that cut, join and hash bytes."""
