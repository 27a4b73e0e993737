"""Settles how a data file is laid out, from a sample of its lines."""
