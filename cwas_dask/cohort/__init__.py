"""The Zarr store of a cohort's time series."""
