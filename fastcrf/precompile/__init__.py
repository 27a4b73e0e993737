"""Compiles kernels ahead of their first use, for the build and for `fastcrf warmup`."""
