"""Preloaded by local workers, since the driver waits for each to end."""

import atexit
import gc


def dask_setup(worker: object) -> None:
    """Python's last collections of garbage would go through all the libraries' objects, for half a second."""
    atexit.register(gc.freeze)
