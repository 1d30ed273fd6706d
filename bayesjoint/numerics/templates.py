"""Writing a compiled loop once for any function that it calls, in a way that numba can cache."""

import hashlib
from collections.abc import Callable
from types import FunctionType
from typing import NoReturn, cast

from bayesjoint.numerics.jit import source_digest

_COPIES: dict[str, object] = {}


def unbound(*arguments: object) -> NoReturn:
    """Stand for a template's callee."""
    raise TypeError("a template runs only once it is bound")


def bound[F: Callable[..., object]](compiler: Callable[[F], F], template: F, **callees: Callable[..., object]) -> F:
    """Compile a copy of ``template`` in which some global names stand for other compiled functions.

    numba cannot cache a function that takes another as an argument, or closes over one. The copy is named for its
    callees' source, so that each has its own place in the cache.
    """
    sources = [(callee.__module__, callee.__qualname__, source_digest(callee)) for callee in callees.values()]
    name = f"{template.__name__}_{hashlib.sha256(repr(sources).encode()).hexdigest()[:16]}"
    if name not in _COPIES:
        copy = FunctionType(template.__code__.replace(co_name=name, co_qualname=name), template.__globals__ | callees)
        _COPIES[name] = compiler(cast(F, copy))
    return cast(F, _COPIES[name])
