"""A model's states, allowed steps and weights, and inference on known scores."""
