"""Prior distributions, written as short strings such as ``"normal(0, 1)"``.

Log densities are up to a constant. Each is a function of a real or complex value, a shape, a mean and a scale.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import STEP
from bayesjoint.numerics.jit import internal, portable, switch
from bayesjoint.parameters.steps import Kernels, Operands, Step, add_row, by_complex_step, row_times

type Kind = Literal["coefficient", "standard deviation", "group standard deviation", "correlation", "group correlation"]


@portable
def _flat(value: Numbers, shape: float, mean: float, scale: float) -> Numbers:
    return 0 * value


@portable
def _normal(value: Numbers, shape: float, mean: float, scale: float) -> Numbers:
    return -(((value - mean) / scale) ** 2) / 2


@portable
def _student(value: Numbers, df: float, mean: float, scale: float) -> Numbers:
    return -(df + 1) / 2 * np.log(1 + ((value - mean) / scale) ** 2 / df)


@portable
def _laplace(value: Numbers, shape: float, mean: float, scale: float) -> Numbers:
    sign: Floats = np.sign(value.real)
    return -sign * value / scale


@portable
def _lognormal(value: Numbers, shape: float, mean: float, scale: float) -> Numbers:
    return _normal(np.log(value), shape, mean, scale) - np.log(value)


@portable
def _lkj(log_determinant: Numbers, eta: float, mean: float, scale: float) -> Numbers:
    return (eta - 1) * log_determinant


class PriorFamily(NamedTuple):
    """A family's arguments, its log density, what it may be a prior of, and PyMC's class with its keywords."""

    arguments: tuple[str, ...]
    log_density: Callable[[Numbers, float, float, float], Numbers]
    kinds: tuple[Kind, ...]
    distribution: tuple[str, ...] = ()


_SD: tuple[Kind, ...] = ("standard deviation", "group standard deviation")
FAMILIES = {
    "lkj": PriorFamily(("eta",), _lkj, ("correlation", "group correlation")),
    "normal": PriorFamily(("mean", "sd"), _normal, ("coefficient", "correlation"), ("Normal", "mu", "sigma")),
    "laplace": PriorFamily(("mean", "scale"), _laplace, ("correlation",), ("Laplace", "mu", "b")),
    "student_t": PriorFamily(("df", "mean", "scale"), _student, ("coefficient",), ("StudentT", "nu", "mu", "sigma")),
    "cauchy": PriorFamily(("mean", "scale"), _student, ("coefficient",), ("StudentT", "nu", "mu", "sigma")),
    "flat": PriorFamily((), _flat, ("coefficient",), ("Flat",)),
    "half_normal": PriorFamily(("scale",), _normal, _SD, ("HalfNormal", "sigma")),
    "half_student_t": PriorFamily(("df", "scale"), _student, _SD, ("HalfStudentT", "nu", "sigma")),
    "half_cauchy": PriorFamily(("scale",), _student, _SD, ("HalfStudentT", "nu", "sigma")),
    "exponential": PriorFamily(("rate",), _laplace, _SD, ("Exponential", "scale")),
    "lognormal": PriorFamily(("mean", "sd"), _lognormal, _SD, ("LogNormal", "mu", "sigma")),
    "fixed": PriorFamily(("value",), _flat, ("standard deviation",)),
}
_DENSITIES = tuple(dict.fromkeys(family.log_density for family in FAMILIES.values()))
_LKJ = _DENSITIES.index(_lkj)
_log_density: Callable[..., Any] = switch(*_DENSITIES)


@dataclass(frozen=True)
class Prior:
    """A family with its arguments. One that the user ``stated`` holds in ``fit()`` too."""

    family: str
    arguments: tuple[float, ...] = ()
    stated: bool = False

    @classmethod
    def parse(cls, text: object, kind: Kind) -> "Prior":
        """Read a prior for this kind of parameter."""
        match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
        if match is None:
            raise InputError(f"write a prior as a string such as 'normal(0, 1)', not {text!r}.")
        check_choice(f"prior for a {kind}", match[1], [name for name, f in FAMILIES.items() if kind in f.kinds])
        names = FAMILIES[match[1]].arguments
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

    @property
    def form(self) -> tuple[float, float, float]:
        """The shape, mean and scale, which are 1, 0 and 1 where the family has none."""
        given = dict(zip(FAMILIES[self.family].arguments, self.arguments, strict=True))
        scale = given.get("scale", given.get("sd", 1 / given.get("rate", 1.0)))
        return given.get("df", given.get("eta", 1.0)), given.get("mean", 0.0), scale

    @property
    def coded(self) -> Floats:
        """The number of the log density and then `form`, for compiled code."""
        return np.array([_DENSITIES.index(FAMILIES[self.family].log_density), *self.form])

    def log_kernel(self, value: Numbers) -> Numbers:
        """Give the log density. An LKJ prior takes the matrix's log determinant."""
        return FAMILIES[self.family].log_density(value, *self.form)

    def log_kernel_of_log(self, log_value: Numbers) -> Numbers:
        """Give the log density of the logarithm, on which scale ``fit()`` finds a standard deviation's mode."""
        return self.log_kernel(np.exp(log_value)) + log_value


FLAT = Prior("flat")


@portable
def _log_kernel[V: (Numbers, complex)](coded: Floats, value: V) -> V:
    found: V = _log_density(int(coded[0]), (value, coded[1], coded[2], coded[3]))
    return found


@portable
def correlation_log_kernel(entries: Numbers, coded: Floats, weights: Floats) -> Numbers:
    """Give an LKJ prior's log density, or another's of the weighted atanh, from the entries of `cholesky`."""
    if coded[0] == _LKJ:
        return _log_kernel(coded, cholesky.log_determinant(entries))
    fisher = np.arctanh(cholesky.correlations(entries))
    total: Numbers = _log_kernel(coded, weights[0] * fisher[0])
    for pair in range(1, len(weights)):
        total = total + _log_kernel(coded, weights[pair] * fisher[pair])
    return total


def independent_priors(priors: Sequence[Prior], rows: sparse.csr_array) -> Step:
    """Give each prior to a linear function of the state."""
    return Step(INDEPENDENT, np.empty(0, np.intp), np.array([prior.coded for prior in priors]), rows)


def correlation_prior(prior: Prior, positions: Integers, weights: Floats) -> Step:
    """Give a prior, as a density of the correlations, to the entries of `cholesky`."""
    return Step(OF_CORRELATIONS, positions, np.r_[prior.coded, weights][None])


@internal
def _sum(state: Floats, step: Operands) -> float:
    total = 0.0
    for row, coded in enumerate(step.constants):
        total += _log_kernel(coded, row_times(step, row, state) + 0j).real
    return total


@internal
def _add_slopes(gradient: Floats, state: Floats, step: Operands) -> None:
    for row, coded in enumerate(step.constants):
        add_row(step, row, _log_kernel(coded, row_times(step, row, state) + 1j * STEP).imag / STEP, gradient)


@internal
def _of_correlations(entries: Numbers, constants: Floats) -> tuple[Numbers, Numbers]:
    total = correlation_log_kernel(entries, constants[0], constants[0, 4:])
    if constants[0, 0] != _LKJ:
        for correlation in cholesky.correlations(entries):
            total -= np.log(1 - correlation * correlation)
    return entries, total


INDEPENDENT = Kernels(_sum, _add_slopes)
OF_CORRELATIONS = by_complex_step(_of_correlations)
