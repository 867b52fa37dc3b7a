"""The ADMM loop and what tunes it. Knows neither Dask nor zarr."""
