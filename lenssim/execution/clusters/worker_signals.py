"""Preloaded by local workers. Ctrl-C reaches the whole process group, and the driver alone should act on it."""

import signal
import threading


def dask_setup(worker: object) -> None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
