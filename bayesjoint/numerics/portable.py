"""Array code that Python and compiled code share."""

from collections.abc import Callable
from typing import cast

from numba.extending import register_jitable


def portable[F: Callable[..., object]](function: F) -> F:
    """Leave a function as it is for Python's callers, and let compiled code call it too.

    A cache notices an edit to it only through a compiled function of the same module: see `jit.source_digest`.
    """
    return cast(F, register_jitable(error_model="numpy")(function))
