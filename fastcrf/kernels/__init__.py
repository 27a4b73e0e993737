"""Compiled arithmetic on plain arrays. Kernels check no bounds: their callers do."""
