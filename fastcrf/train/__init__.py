"""One fit: its settings, its loop, checkpoints and held-out scores."""
