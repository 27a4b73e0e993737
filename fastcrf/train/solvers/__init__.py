"""The optimisers. `contract` says what a solver is, and `table` lists them."""
