"""Calling the optional libraries that read Excel, Parquet, Stata and SPSS files."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesjoint.errors import InputError


def require(module: str, kind: str) -> Any:
    """Import the library for a kind of file, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'reading {kind} files needs {module}. Run pip install "bayesjoint[files]".') from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Report a library's failure as a fault of the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file can make these libraries raise nearly anything.
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"this is not a readable {kind} file ({cause}). Save it again, or as CSV.") from None
