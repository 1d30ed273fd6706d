"""How a result came about, beyond its model and its rows."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version

#: The packages on which the numbers depend.
_PACKAGES = ("bayesjoint", "numpy", "scipy", "numba", "pandas", "nutpie", "pymc")


@cache
def _installed() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()}


@dataclass(frozen=True)
class Provenance:
    """A file of the first release has none of this."""

    versions: Mapping[str, str] = field(default_factory=_installed)
    #: The arguments of ``sample()`` or of ``bootstrap()``, with the seed that was used.
    random_options: Mapping[str, object] = field(default_factory=dict)
    #: From the command: the model file's text, the data file's name with its SHA-256, and any warnings about it.
    model_file: str | None = None
    data_file: str | None = None
    warnings: Sequence[str] = ()
