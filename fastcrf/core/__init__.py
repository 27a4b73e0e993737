"""Plain records, checks and file helpers, which need only NumPy."""
