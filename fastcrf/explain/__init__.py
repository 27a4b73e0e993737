"""Text and HTML about a model, for people."""
