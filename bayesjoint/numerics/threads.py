"""Using every core for independent pieces of work, without BLAS competing for them."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache

from threadpoolctl import ThreadpoolController


def cores() -> int:
    """Count the cores to use: ``BAYESJOINT_THREADS``, or all that this process may run on."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("BAYESJOINT_THREADS", available)))


_controller = cache(ThreadpoolController)


class _SharedLimit:
    """BLAS has one limit for the whole process, so the first thread to need it sets it and the last lifts it."""

    def __init__(self) -> None:
        self._holders = 0
        self._limit = ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold BLAS to one thread: our products are small, and its idle threads would spin against ours."""
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


_BLAS = _SharedLimit()
_pool = cache(ThreadPoolExecutor)
_IN_POOL = ContextVar("in_pool", default=False)
if hasattr(os, "register_at_fork"):  # A child has no thread to release a lock that was held at the fork.
    os.register_at_fork(after_in_child=_BLAS.renew_lock)
    os.register_at_fork(after_in_child=_pool.cache_clear)
serial_blas = _BLAS.held


def parallel_map[T, R](function: Callable[[T], R], pieces: Iterable[T]) -> Iterator[R]:
    """Apply a function that releases the GIL to each piece, and yield the results in order."""
    pieces = list(pieces)
    if len(pieces) < 2 or _IN_POOL.get() or cores() < 2:  # A piece that waited for the pool could block it.
        yield from map(function, pieces)
        return
    context = copy_context()  # So that the caller's `collected` and `np.errstate` hold in the other threads.
    context.run(_IN_POOL.set, True)
    with serial_blas():
        yield from _pool(cores()).map(lambda piece: context.copy().run(function, piece), pieces)


def slices(count: int, most: int) -> list[slice]:
    """Cut ``range(count)`` into near-equal parts of at most ``most``."""
    parts = max(1, -(-count // max(1, most)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
