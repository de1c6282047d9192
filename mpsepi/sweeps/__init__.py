"""Many runs: a grid of rates, sources and networks, computed on Dask."""
