"""From Python objects to attribute names, and from names to columns."""
