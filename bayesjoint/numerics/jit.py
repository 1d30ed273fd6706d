"""How functions are compiled: cached on disk, free of the GIL, and with IEEE arithmetic."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np

# "contract" allows fused multiply-adds, and none of the rewrites that would lose infinities.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_digests: dict[str, str] = {}


def source_digest(function: Callable[..., Any]) -> str:
    """Hash the source of a function's module and of every compiled module that it draws on."""
    function = inspect.unwrap(function)
    module = function.__module__
    if module not in _digests:
        digest = hashlib.sha256(Path(inspect.getfile(function)).read_bytes())
        for value in function.__globals__.values():
            if numba.extending.is_jitted(value) and value.__module__ != module:
                digest.update(source_digest(value).encode())
        _digests[module] = digest.hexdigest()
    return _digests[module]


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls, and keep the machine code between runs."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if not numba.extending.is_jitted(dispatcher):  # NUMBA_DISABLE_JIT is set, as for a debugger or for coverage.
        return np.errstate(all="ignore")(function)
    with suppress(RuntimeError):  # No folder is writable: compile again in each process.
        dispatcher.enable_caching()
        # numba alone would keep stale code when a function called from another file changes.
        dispatcher._cache._cache_file._source_stamp = source_digest(function)
    return cast(F, dispatcher)


def internal[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a small function into its callers, so that their loops can use vector instructions."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
