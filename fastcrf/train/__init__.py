"""The objective and the optimisers that minimise it."""
