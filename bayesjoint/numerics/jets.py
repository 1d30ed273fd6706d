"""Arithmetic that carries first and second derivatives, in floats or in as many digits as wanted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Mask, Numbers


@dataclass(frozen=True, eq=False)
class Jet:
    """Values (n) with their gradients (K, n) and Hessians (K, K, n). For a derivative not wanted, K is 0."""

    value: Numbers
    gradient: Numbers
    hessian: Numbers

    __array_ufunc__ = None  # An array on the left then defers to the operators here.

    @classmethod
    def variables(cls, values: Floats, order: int) -> list["Jet"]:
        """Make each row of ``values`` an independent variable."""
        size, count = values.shape
        units = np.broadcast_to(np.eye(size)[:, : size * (order > 0), None], (size, size * (order > 0), count))
        flat = np.broadcast_to(0.0, (size * (order > 1), size * (order > 1), count))
        return [cls(value, unit, flat) for value, unit in zip(values, units, strict=True)]

    @property
    def parts(self) -> tuple[Numbers, Numbers, Numbers]:
        """The value, gradient and Hessian."""
        return self.value, self.gradient, self.hessian

    def map(self, function: Callable[[Numbers], Numbers]) -> "Jet":
        """Apply a linear function, or a change of number type, to all three parts."""
        return Jet(*map(function, self.parts))

    def __getitem__(self, rows: Mask) -> "Jet":
        return self.map(lambda part: part[..., rows])

    def __setitem__(self, rows: Mask, other: "Jet") -> None:
        for part, new in zip(self.parts, other.parts, strict=True):
            part[..., rows] = new

    def outer(self, other: "Jet") -> Numbers:
        """Give the outer product of two gradients, if Hessians are wanted."""
        size = len(self.hessian)
        return self.gradient[:size, None] * other.gradient[:size]

    def through(self, value: Numbers, first: Numbers, second: Numbers) -> "Jet":
        """Apply a function, given its value and two derivatives here."""
        return Jet(value, first * self.gradient, first * self.hessian + second * self.outer(self))

    def __neg__(self) -> "Jet":
        return self.map(np.negative)

    def __add__(self, other: "Jet | Numbers | float") -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)
        return Jet(self.value + other, self.gradient, self.hessian)

    def __mul__(self, other: "Jet | Numbers | float") -> "Jet":
        if not isinstance(other, Jet):
            return self.map(lambda part: part * other)
        cross = self.outer(other)
        return Jet(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + cross + cross.swapaxes(0, 1),
        )

    def __truediv__(self, other: "Jet | Numbers | float") -> "Jet":
        if not isinstance(other, Jet):
            return self.map(lambda part: part / other)
        inverse = 1 / other.value
        return self * other.through(inverse, -(inverse**2), 2 * inverse**3)

    def __sub__(self, other: "Jet | Numbers | float") -> "Jet":
        return self.__add__(-other)

    __radd__ = __add__
    __rmul__ = __mul__


def _elementary(name: str, values: Numbers) -> Numbers:
    precise = np.frompyfunc(lambda number: getattr(number.context, name)(number), 1, 1)
    return np.asarray((precise if values.dtype == object else getattr(np, name))(values))


def exp(x: Jet) -> Jet:
    """Give eˣ."""
    value = _elementary("exp", x.value)
    return x.through(value, value, value)


def expm1(x: Jet) -> Jet:
    """Give eˣ - 1."""
    return Jet(_elementary("expm1", x.value), *exp(x).parts[1:])


def log(x: Jet) -> Jet:
    """Give log x."""
    return x.through(_elementary("log", x.value), 1 / x.value, -1 / x.value**2)


def log1p(x: Jet) -> Jet:
    """Give log(1 + x)."""
    slope = 1 / (1 + x.value)
    return x.through(_elementary("log1p", x.value), slope, -(slope**2))


def softplus(x: Jet) -> Jet:
    """Give log(1 + eˣ), without overflow."""
    positive = x.value > 0
    odds = _elementary("exp", -abs(x.value))
    value = x.value * positive + _elementary("log1p", odds)
    return x.through(value, np.where(positive, 1, odds) / (1 + odds), odds / (1 + odds) ** 2)


def log_complement(x: Jet) -> Jet:
    """Give log(1 - e⁻ˣ)."""
    small = x.value < 1
    safe = 0 * x + 1
    return where(small, log(-expm1(-x)), log1p(-exp(-where(small, safe, x))))


def log_add(x: Jet, y: Jet) -> Jet:
    """Give log(eˣ + eʸ), keeping the relative accuracy of a result near zero."""
    larger = x.value > y.value
    return where(larger, x, y) + softplus((x - y) * np.where(larger, -1, 1))


def where(condition: Mask, chosen: Jet, other: Jet) -> Jet:
    """Take each row from one of two jets."""
    return Jet(*(np.where(condition, *pair) for pair in zip(chosen.parts, other.parts, strict=True)))


def compose(outer: Sequence[Floats], inner: Sequence[Jet]) -> Jet:
    """Apply a function of several jets, given its value, gradient and Hessian at their values."""
    value, first, second = outer
    gradients = np.stack([x.gradient for x in inner])
    hessians = np.stack([x.hessian for x in inner])
    gradient = np.einsum("in,ikn->kn", first, gradients) if gradients.shape[1] else gradients[0]
    if not hessians.shape[1]:
        return Jet(value, gradient, hessians[0])
    bent = np.einsum("ikn,iln->kln", gradients, np.einsum("ijn,jln->iln", second, gradients))
    return Jet(value, gradient, bent + np.einsum("in,ikln->kln", first, hessians))
