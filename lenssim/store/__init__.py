"""A campaign's Zarr store: its layout, reading, writing, locking, mending and merging."""
