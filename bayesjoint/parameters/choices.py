"""Matching the user's ``priors=`` to a model's parameters."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from bayesjoint.errors import InputError, located, unknown
from bayesjoint.parameters.priors import Kind, Prior

#: Keys that stand for a whole kind of parameter. A column of the same name is reached with backticks.
GENERAL = ("coefficients", "sd", "correlation")

#: Priors as strings, by "equation: term", by (equation, term), or in a dict for each equation.
type Priors = Mapping[Any, str | Mapping[str, str]]


def flatten(settings: object, argument: str) -> dict[str, Any]:
    """Accept "equation: term", (equation, term) and {equation: {term: ...}} as keys, and give the first form."""
    if not hasattr(settings, "items"):
        raise InputError(f"{argument} must be a dict by term, not {settings!r}.")
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        name = ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        flat |= {f"{name}: {term}": v for term, v in value.items()} if isinstance(value, Mapping) else {name: value}
    return flat


class Choices:
    """Hands out each parameter's prior: the most specific one stated, or else the default."""

    def __init__(self, stated: Priors | None, spell: Callable[[str], str] = str) -> None:
        self._stated: dict[tuple[str | None, str], tuple[str, object]] = {}
        for key, text in flatten({} if stated is None else stated, "priors").items():
            equation, _, term = (part.strip() for part in key.rpartition(": "))
            if inner := re.fullmatch(r"(sd|trend)\((.*)\)", term):
                term = f"{inner[1]}({spell(inner[2].strip())})"
            elif term not in GENERAL:
                term = f"`{name}`" if (name := spell(term)) in GENERAL else name
            self._stated[equation or None, term] = key, text
        self._offered: dict[tuple[str | None, str], None] = {}

    def pick(self, kind: Kind, equations: Collection[str], names: Sequence[str], default: Prior) -> Prior:
        """Give a parameter's prior. ``names`` are the keys that reach it, the most specific first."""
        names = [f"`{name}`" if name in GENERAL and i < len(names) - 1 else name for i, name in enumerate(names)]
        keys = [(equation, name) for name in names for equation in (*equations, None)]
        self._offered |= dict.fromkeys(keys)
        found = []
        for written, text in (self._stated[key] for key in keys if key in self._stated):
            with located(f"Prior for {written!r}"):
                found.append(Prior.parse(text, kind))
        return found[0] if found else default

    def check_all_used(self) -> None:
        """Raise for a stated prior that matched no parameter."""
        for key, (written, _) in self._stated.items():
            if key not in self._offered:
                offered = sorted(self._offered, key=lambda other: other[0] != key[0])
                raise unknown("key of priors", written, [f"{eq}: {name}" if eq else name for eq, name in offered])
