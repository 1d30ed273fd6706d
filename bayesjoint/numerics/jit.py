"""How functions are compiled: cached on disk, free of the GIL, and with IEEE arithmetic."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NoReturn, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from bayesjoint.numerics.compiling import CalleeCompiler

# "contract" allows fused multiply-adds, and none of the rewrites that would lose infinities.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
CALLEE_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": CalleeCompiler}
_COPIES: dict[str, object] = {}


def source_digest(function: Callable[..., object]) -> str:
    """Hash the source of a function's module and of every compiled module that it draws on."""
    return _module_digest(function.__module__)


@cache
def _module_digest(name: str) -> str:
    digest = hashlib.sha256(Path(inspect.getfile(sys.modules[name])).read_bytes())
    for value in vars(sys.modules[name]).values():
        # A function is imported by name, or called through its module.
        is_sibling = inspect.ismodule(value) and value.__name__.startswith(name.partition(".")[0] + ".")
        for member in vars(value).values() if is_sibling else [value, *_callees(value)]:
            if is_jitted(member) and member.__module__ != name:
                digest.update(_module_digest(member.__module__).encode())
    return digest.hexdigest()


def _callees(value: object) -> tuple[object, ...]:
    return tuple(vars(value).get("callees", ())) if isinstance(value, FunctionType) else ()


def compiled[F: Callable[..., object]](function: F) -> F:
    """Compile a function that Python calls, and keep the machine code between runs."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if not is_jitted(dispatcher):  # NUMBA_DISABLE_JIT is set, as for a debugger or for coverage.
        return np.errstate(all="ignore")(function)
    keep_between_runs(dispatcher, function)
    return cast(F, dispatcher)


def keep_between_runs(compiler: Any, function: Callable[..., object]) -> None:
    """Have one of numba's compilers cache a function on disk, for as long as its `source_digest` is the same."""
    with suppress(RuntimeError):  # No folder is writable: compile again in each process.
        compiler.enable_caching()
        # numba alone would keep stale code when a function called from another file changes. Its one public
        # hook, NUMBA_CACHE_LOCATOR_CLASSES, would change every other library's cache too. test_jit.py guards this.
        compiler._cache._cache_file._source_stamp = source_digest(function)


def internal[F: Callable[..., object]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, numba.njit(**CALLEE_OPTIONS)(function))


def inlined[F: Callable[..., object]](function: F) -> F:
    """Compile a small function into its callers, so that their loops can use vector instructions."""
    return cast(F, numba.njit(forceinline=True, **CALLEE_OPTIONS)(function))


def spliced[F: Callable[..., object]](function: F) -> F:
    """Compile a function only as a part of its one caller. Each level of calls would compile all below it again."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def portable[F: Callable[..., object]](function: F) -> F:
    """Leave a function as it is for Python's callers, and let compiled code call it too.

    A cache notices an edit to it only through a compiled function of the same module: see `source_digest`.
    """
    return cast(F, register_jitable(error_model="numpy")(function))


def unbound(*arguments: object) -> NoReturn:
    """Stand for a template's callee."""
    raise TypeError("a template runs only once it is bound")


def bound[F: Callable[..., object]](
    compiler: Callable[[F], F], template: F, **callees: Callable[..., object] | int
) -> F:
    """Compile a copy of ``template`` in which some global names stand for other compiled functions, or for numbers.

    numba cannot cache a function that takes another as an argument, or closes over one. The copy is named for its
    callees' source, so that each has its own place in the cache.
    """
    sources = [(x.__module__, x.__qualname__, source_digest(x)) if callable(x) else x for x in callees.values()]
    name = f"{template.__name__}_{hashlib.sha256(repr(sources).encode()).hexdigest()[:16]}"
    if name not in _COPIES:
        copy = FunctionType(template.__code__.replace(co_name=name, co_qualname=name), template.__globals__ | callees)
        _COPIES[name] = compiler(cast(F, copy))
    return cast(F, _COPIES[name])


def switch[R](*functions: Callable[..., R]) -> Callable[[int, tuple[object, ...]], R]:
    """Let compiled code call one of some functions by its number, with a tuple of arguments.

    numba cannot cache a tuple of functions, and nested closures take twice as long to compile as this flat chain.
    """
    names = {f"f{number}": function for number, function in enumerate(functions)}
    branches = "".join(f"f{n}(*arguments) if number == {n} else " for n in range(1, len(functions)))
    source = f"lambda number, arguments: {branches}f0(*arguments)"
    chain: Callable[..., R] = eval(source, {"__name__": __name__, **names})
    chain.__qualname__ = f"switch.{functions[0].__name__}"
    vars(chain)["callees"] = functions  # For `source_digest`.
    return portable(chain)
