"""Numbers that carry their first and second derivatives in three variables, with operators, for compiled code."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from numba.extending import overload

from bayesjoint.numerics.jit import CALLEE_OPTIONS, internal


class Jet(NamedTuple):
    """A value, and its derivatives with respect to a, b and c. The methods serve when nothing is compiled."""

    value: float
    a: float
    b: float
    c: float
    aa: float
    ab: float
    bb: float
    ac: float
    bc: float
    cc: float

    def __add__(self, other: "Jet | float") -> "Jet":  # type: ignore[override]
        return _add(self, other) if isinstance(other, Jet) else linear(self, 1.0, other)

    def __mul__(self, other: "Jet | float") -> "Jet":  # type: ignore[override]
        return _multiply(self, other) if isinstance(other, Jet) else linear(self, other, 0.0)

    def __sub__(self, other: "Jet | float") -> "Jet":
        return self + -other

    def __truediv__(self, other: "Jet | float") -> "Jet":
        return self * (_reciprocal(other) if isinstance(other, Jet) else 1 / other)

    def __neg__(self) -> "Jet":
        return linear(self, -1.0, 0.0)


@internal
def variables(a: float, b: float, c: float) -> tuple[Jet, Jet, Jet]:
    """Give the three variables at these values."""
    return (
        Jet(a, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
        Jet(b, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
        Jet(c, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    )


@internal
def linear(x: Jet, k: float, shift: float) -> Jet:
    """Give k x + shift."""
    value, a, b, c, aa, ab, bb, ac, bc, cc = x
    return Jet(k * value + shift, k * a, k * b, k * c, k * aa, k * ab, k * bb, k * ac, k * bc, k * cc)


@internal
def _add(x: Jet, y: Jet) -> Jet:
    value, a, b, c, aa, ab, bb, ac, bc, cc = x
    return Jet(
        value + y.value, a + y.a, b + y.b, c + y.c, aa + y.aa, ab + y.ab, bb + y.bb, ac + y.ac, bc + y.bc, cc + y.cc
    )


@internal
def _multiply(x: Jet, y: Jet) -> Jet:
    _, a, b, c, aa, ab, bb, ac, bc, cc = _add(linear(x, y.value, 0.0), linear(y, x.value, 0.0))
    aa += 2 * x.a * y.a
    bb += 2 * x.b * y.b
    cc += 2 * x.c * y.c
    ab += x.a * y.b + x.b * y.a
    ac += x.a * y.c + x.c * y.a
    bc += x.b * y.c + x.c * y.b
    return Jet(x.value * y.value, a, b, c, aa, ab, bb, ac, bc, cc)


@internal
def through(x: Jet, value: float, slope: float, curvature: float) -> Jet:
    """Apply a function, given its value and two derivatives here."""
    _, a, b, c, aa, ab, bb, ac, bc, cc = linear(x, slope, 0.0)
    aa += curvature * x.a * x.a
    bb += curvature * x.b * x.b
    cc += curvature * x.c * x.c
    ab += curvature * x.a * x.b
    ac += curvature * x.a * x.c
    bc += curvature * x.b * x.c
    return Jet(value, a, b, c, aa, ab, bb, ac, bc, cc)


@internal
def chained(x: Jet, first: tuple[float, float], second: tuple[float, float]) -> Jet:
    """Carry the derivatives back through a function of a and one of b, given each one's slope and curvature."""
    j, bend_a = first
    k, bend_b = second
    value, a, b, c, aa, ab, bb, ac, bc, cc = x
    return Jet(value, j * a, k * b, c, j * j * aa + bend_a * a, j * k * ab, k * k * bb + bend_b * b, j * ac, k * bc, cc)


@internal
def _reciprocal(x: Jet) -> Jet:
    inverse = 1 / x.value
    return through(linear(x, inverse, 0.0), inverse, -inverse, 2 * inverse)


@internal
def exp(x: Jet) -> Jet:
    """Give eˣ."""
    value = math.exp(x.value)
    return through(x, value, value, value)


@internal
def expm1(x: Jet) -> Jet:
    """Give eˣ - 1."""
    value = math.expm1(x.value)
    slope = 1 + value if x.value > -1 else math.exp(x.value)
    return through(x, value, slope, slope)


@internal
def log(x: Jet) -> Jet:
    """Give log x."""
    return through(linear(x, 1 / x.value, 0.0), math.log(x.value), 1.0, -1.0)


@internal
def log1p(x: Jet) -> Jet:
    """Give log(1 + x)."""
    return through(linear(x, 1 / (1 + x.value), 0.0), math.log1p(x.value), 1.0, -1.0)


@internal
def softplus(x: Jet) -> Jet:
    """Give log(1 + eˣ), without overflow."""
    odds = math.exp(-abs(x.value))
    larger = 1 / (1 + odds)
    if x.value > 0:
        return through(x, x.value + math.log1p(odds), larger, odds * larger * larger)
    return through(x, math.log1p(odds), odds * larger, odds * larger * larger)


@internal
def log_complement(x: Jet) -> Jet:
    """Give log(1 - e⁻ˣ)."""
    if x.value < 1:
        return log(linear(expm1(linear(x, -1.0, 0.0)), -1.0, 0.0))
    return log1p(linear(exp(linear(x, -1.0, 0.0)), -1.0, 0.0))


def _is_jet(kind: object) -> bool:
    return getattr(kind, "instance_class", None) is Jet


def _define(operation: Callable[..., object], of_jets: Callable[..., Jet], with_number: Callable[..., Jet]) -> None:
    """Teach compiled code an operator whose left side is a jet."""
    register = overload(operation, jit_options=CALLEE_OPTIONS)
    register(lambda x, y: None if not _is_jet(x) else of_jets if _is_jet(y) else with_number)


_define(operator.add, lambda x, y: _add(x, y), lambda x, y: linear(x, 1.0, float(y)))
_define(operator.sub, lambda x, y: _add(x, linear(y, -1.0, 0.0)), lambda x, y: linear(x, 1.0, -float(y)))
_define(operator.mul, lambda x, y: _multiply(x, y), lambda x, y: linear(x, float(y), 0.0))
_define(operator.truediv, lambda x, y: _multiply(x, _reciprocal(y)), lambda x, y: linear(x, 1 / y, 0.0))
overload(operator.neg, jit_options=CALLEE_OPTIONS)(lambda x: (lambda x: linear(x, -1.0, 0.0)) if _is_jet(x) else None)
