"""Threads for the work on coefficients and maps that lies between the transforms. They change no bit of a result."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_threads = ContextVar("threads", default=1)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Within this, `threaded_map` and `for_each` take so many threads. Elsewhere, and within those, they take one."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterable[Result]:
    """The function's result for each item, in order. With one thread, each is made only when it is asked for."""
    if _threads.get() == 1:
        return map(function, items)
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(function, items))


def for_each(work: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Do the work on each item. No two of them may write to the same place."""
    list(threaded_map(work, items))
