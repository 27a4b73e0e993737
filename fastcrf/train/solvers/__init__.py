"""One module per optimiser."""
