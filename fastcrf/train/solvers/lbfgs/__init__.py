"""L-BFGS and OWL-QN. `optimiser` has the method, and the two phases say how it is run."""
