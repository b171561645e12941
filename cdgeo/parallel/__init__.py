"""Running searches on threads, in other processes or on a Dask cluster."""
