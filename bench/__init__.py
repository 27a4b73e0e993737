"""Benchmarks of fastcrf beside its peers. Run ``python -m bench --help``."""
