"""Any copula of two variables but the Gaussian, compiled, as jets in the two log odds and the dependence predictor.

A ``form`` has the copula's kind, -1 for each variable that its rotation reflects and else 1, and then any constants.
"""

import math

from bayesjoint.arrays import Floats
from bayesjoint.copulas import archimedean_pairs as archimedean
from bayesjoint.copulas import student_pairs as student
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.numerics.row_derivatives import Rows, zero_rows
from bayesjoint.numerics.triple_jets import Jet, linear, softplus, variables

#: The kind of Student's t. The others are the generators' numbers.
STUDENT = -1
_CONSTANTS = 3
#: The search and the sampler stay below this parameter, a tau of 0.98, where the likelihood is all but a step.
LARGEST_PARAMETER = 100.0
#: Beyond these log odds, one variable's chances given the other are taken as they are there.
_FURTHEST = 300.0


@internal
def conditional_odds(form: Floats, given: int, a: float, b: float, c: float) -> Jet:
    """Give the log odds that one variable is below its limit, when the ``given`` one is at its own."""
    first, second, predictor = variables(a, b, c)
    first = first * form[1]
    second = second * form[2]
    if given:
        first, second = second, first
    kind = int(form[0])
    if kind == STUDENT:
        return student.conditional_odds(form[_CONSTANTS:], first, second, predictor)
    odds = archimedean.conditional_odds(kind, (first, second, archimedean.parameter(kind, predictor)))
    return linear(odds, form[2 - given], 0.0)


@internal
def log_density(form: Floats, a: float, b: float, c: float) -> Jet:
    """Give the log density."""
    first, second, predictor = variables(a, b, c)
    kind = int(form[0])
    if kind == STUDENT:
        return student.log_density(form[_CONSTANTS:], first, second, predictor)
    return archimedean.log_density(kind, (first * form[1], second * form[2], archimedean.parameter(kind, predictor)))


@internal
def _within_reach(odds: Jet, sign: float) -> tuple[Jet, Jet]:
    """Give log odds of at most `_FURTHEST`, and what that takes from the log probability of their side."""
    if not abs(odds.value) > _FURTHEST:
        return odds, odds * 0.0
    held = linear(odds, 0.0, math.copysign(_FURTHEST, odds.value))
    return held, (odds - held) * (sign if sign * odds.value < 0 else 0.0)


@internal
def log_quadrant(
    form: Floats, a: float, b: float, c: float, first_sign: float, second_sign: float, order: int, tolerance: float
) -> Jet:
    """Give `Copula.log_probability` for one row."""
    first, second, predictor = variables(a, b, c)
    if first_sign == 0 or second_sign == 0:
        odds = first * first_sign if first_sign else second * second_sign if second_sign else first * 0.0
        return -softplus(-odds) * abs(first_sign + second_sign)
    first, first_rest = _within_reach(first, first_sign)
    second, second_rest = _within_reach(second, second_sign)
    kind = int(form[0])
    if kind == STUDENT:
        entry = predictor * (first_sign * second_sign)
        found = student.log_quadrant(form[_CONSTANTS:], first * first_sign, second * second_sign, entry, tolerance)
        return found + first_rest + second_rest
    theta = archimedean.parameter(kind, predictor)
    if order > 0 and kind != archimedean.FRANK and theta.value > LARGEST_PARAMETER:
        return linear(predictor, 0.0, -math.inf)
    signs = first_sign * form[1], second_sign * form[2]
    return archimedean.log_quadrant(kind, first * form[1], second * form[2], theta, *signs) + first_rest + second_rest


@compiled
def quadrant_rows(form: Floats, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
    """Give `Copula.log_probability`."""
    value, gradient, hessian = zero_rows(point, order)
    for n in range(len(value)):
        found = log_quadrant(form, point[0, n], point[1, n], point[2, n], signs[0, n], signs[1, n], order, tolerance)
        value[n] = found.value
        for j in range(3 if order > 0 else 0):
            gradient[j, n] = found[1 + j]
            for k in range(j + 1 if order > 1 else 0):
                hessian[j, k, n] = found[4 + j * (j + 1) // 2 + k]
                hessian[k, j, n] = hessian[j, k, n]
    return value, gradient, hessian
