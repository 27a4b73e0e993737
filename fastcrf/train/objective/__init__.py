"""The loss and its gradient, summed over threads, shards or a cluster."""
