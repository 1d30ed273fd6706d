"""Using every core for independent pieces of work, without BLAS competing for them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


def cores() -> int:
    """Count the cores to use: ``BAYESJOINT_THREADS``, or all that this process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("BAYESJOINT_THREADS", available)))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our products are small, and its idle threads would spin against ours."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def parallel_map[T, R](function: Callable[[T], R], pieces: Iterable[T]) -> Iterator[R]:
    """Apply a function that releases the GIL to each piece, and yield the results in order."""
    pieces = list(pieces)
    if min(len(pieces), cores()) < 2:
        yield from map(function, pieces)
        return
    with serial_blas(), ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(function, pieces)


def slices(count: int, most: int) -> list[slice]:
    """Cut ``range(count)`` into near-equal parts of at most ``most``."""
    parts = max(1, -(-count // max(1, most)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
