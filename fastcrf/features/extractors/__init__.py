"""Ways to make attributes out of raw tokens: built-in features, templates and functions."""
