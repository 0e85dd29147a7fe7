"""Running a campaign on Dask."""
