"""Prior distributions, written as short strings such as ``"normal(0, 1)"``."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.errors import InputError, check_choice

#: The families that each kind of parameter may have, with the names of their arguments.
FAMILIES: dict[str, dict[str, tuple[str, ...]]] = {
    "coefficient": {
        "normal": ("mean", "sd"),
        "student_t": ("df", "mean", "scale"),
        "cauchy": ("mean", "scale"),
        "flat": (),
    },
    "standard deviation": {
        "half_normal": ("scale",),
        "half_student_t": ("df", "scale"),
        "half_cauchy": ("scale",),
        "exponential": ("rate",),
        "lognormal": ("mean", "sd"),
        "fixed": ("value",),
    },
    "correlation": {"lkj": ("eta",), "normal": ("mean", "sd"), "laplace": ("mean", "scale")},
    "group correlation": {"lkj": ("eta",)},
}
FAMILIES["group standard deviation"] = {
    family: names for family, names in FAMILIES["standard deviation"].items() if family != "fixed"
}


@dataclass(frozen=True)
class Prior:
    """A family with its arguments. One that the user ``stated`` holds in ``fit()`` too."""

    family: str
    arguments: tuple[float, ...] = ()
    stated: bool = False

    @classmethod
    def parse(cls, text: Any, kind: str) -> "Prior":
        """Read a prior for this kind of parameter."""
        families = FAMILIES[kind]
        match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
        if match is None:
            raise InputError(f"write a prior as a string such as 'normal(0, 1)', not {text!r}.")
        check_choice(f"prior for a {kind}", match[1], families)
        names = families[match[1]]
        try:
            values = tuple(float(part) for part in (match[2] or "").split(",") if part.strip())
        except ValueError:
            values = (math.nan,)
        if len(values) != len(names) or not all(map(math.isfinite, values)):
            raise InputError(f"{text!r} must be {match[1]}({', '.join(names)}), with plain numbers.")
        for name, value in zip(names, values, strict=True):
            if name != "mean" and value <= 0:
                raise InputError(f"{name} must be positive in {text!r}.")
        if match[1] == "laplace" and values[0] != 0:
            raise InputError(f"the mean must be 0 in {text!r}.")
        return cls(match[1], values, stated=True)

    def __str__(self) -> str:
        return self.family + (f"({', '.join(f'{value:.3g}' for value in self.arguments)})" if self.arguments else "")

    def student_form(self) -> tuple[float, float, float]:
        """Give (df, mean, scale) of a normal, Student or Cauchy family, whole or half."""
        family = self.family.removeprefix("half_")
        arguments = self.arguments
        df = {"normal": math.inf, "cauchy": 1.0}.get(family, arguments[0])
        return df, 0.0 if self.family.startswith("half_") else arguments[-2], arguments[-1]

    def log_kernel(self, value: Any) -> Any:
        """Give the log density up to a constant, as a function that also takes complex values."""
        if self.family == "exponential":
            return -self.arguments[0] * value
        if self.family == "laplace":
            return -np.sign(value.real) * value / self.arguments[1]
        if self.family == "lognormal":
            return Prior("normal", self.arguments).log_kernel(np.log(value)) - np.log(value)
        df, mean, scale = self.student_form()
        squared = ((value - mean) / scale) ** 2
        return -squared / 2 if df == math.inf else -(df + 1) / 2 * np.log(1 + squared / df)

    def log_kernel_of_log(self, log_value: Any) -> Any:
        """Give the log density of the logarithm, on which scale ``fit()`` finds a standard deviation's mode."""
        return self.log_kernel(np.exp(log_value)) + log_value


FLAT = Prior("flat")
