"""All that knows Dask: training and encoding on a cluster."""
