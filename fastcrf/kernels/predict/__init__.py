"""Prediction's kernels: from a model's weights to emission scores."""
