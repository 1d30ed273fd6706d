"""The gamma and beta distributions with derivatives in their shapes, which SciPy lacks, accurate in both tails.

The series and continued fractions are those of the NIST Digital Library of Mathematical Functions, 8.7.1, 8.9.2 and
8.17.22. Log densities are written about their peaks with Stirling's remainder, so that large shapes lose no digits.
"""

import math

from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.scalar_jets import ONE, Jet, add, divide, linear, multiply, subtract

_MOST_TERMS = 100_000
_CONVERGED = 1e-14
#: From this shape on, the gamma distribution's score comes from its asymptotic expansion.
_LARGE_SHAPE = 1e5
#: The coefficients of 1/x, 1/x³ and so on in Stirling's series, which is used from this point on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_START = 10.0


@internal
def stirling(x: float) -> tuple[float, float, float, float]:
    """Give log Γ(x) - (x - ½) log x + x - ½ log 2π, and its first three derivatives."""
    far = x
    product = 1.0  # Of x, x + 1 and so on, with its derivatives: one division then serves for all.
    slope = curvature = bend = 0.0
    while 0 < far < _STIRLING_START:
        bend = bend * far + 3 * curvature
        curvature = curvature * far + 2 * slope
        slope = slope * far + product
        product *= far
        far += 1
    inverse = 1 / far
    square = inverse * inverse
    value = first = second = third = 0.0
    for number in range(len(_STIRLING) - 1, -1, -1):
        order = 2 * number + 1
        value = value * square + _STIRLING[number]
        first = first * square - _STIRLING[number] * order
        second = second * square + _STIRLING[number] * (order * (order + 1))
        third = third * square - _STIRLING[number] * (order * (order + 1) * (order + 2))
    value *= inverse
    first *= square
    second *= square * inverse
    third *= square * square
    if far == x:
        return value, first, second, third
    near = 1 / x
    log_ratio = math.log(far * near)
    share = 1 / product
    slope *= share
    curvature *= share
    value += (x - 0.5) * log_ratio - (far - x) + math.log(far ** int(far - x + 0.5) * share)
    first += log_ratio + (near - inverse) / 2 - slope
    second += inverse - near + (square - near * near) / 2 + slope * slope - curvature
    third += (
        near * near * (1 + near) - square * (1 + inverse) + slope * (3 * curvature - 2 * slope * slope) - bend * share
    )
    return value, first, second, third


@internal
def _remainder(x: Jet) -> Jet:
    value, first, second, _ = stirling(x[0])
    return jets.through(x, value, first, second)


@internal
def _deviance(log_ratio: Jet) -> Jet:
    """Give λ - 1 - log λ."""
    excess = math.expm1(log_ratio[0])
    return jets.through(log_ratio, excess - log_ratio[0], excess, excess + 1)


@internal
def _log_gamma_kernel(log_ratio: Jet, shape: Jet) -> Jet:
    """Give the log of xᵏ e⁻ˣ / Γ(k), from log(x / k)."""
    peak = subtract(linear(jets.log(shape), 0.5, -LOG_ROOT_TWO_PI), _remainder(shape))
    return subtract(peak, multiply(shape, _deviance(log_ratio)))


@internal
def _log_beta_kernel(log_odds: Jet, p: Jet, q: Jet) -> Jet:
    """Give the log of xᵖ (1 - x)^q / B(p, q)."""
    total = add(p, q)
    log_shapes = subtract(jets.log(p), jets.log(q))
    # These are the deviances of x from p / (p + q), and of 1 - x from the rest. Their linear terms cancel.
    lower = subtract(jets.softplus(linear(log_shapes, -1.0, 0.0)), jets.softplus(linear(log_odds, -1.0, 0.0)))
    upper = subtract(jets.softplus(log_shapes), jets.softplus(log_odds))
    deviance = add(multiply(p, _deviance(lower)), multiply(q, _deviance(upper)))
    peak = linear(jets.log(divide(multiply(p, q), total)), 0.5, -LOG_ROOT_TWO_PI)
    return subtract(add(peak, _remainder(total)), add(deviance, add(_remainder(p), _remainder(q))))


@internal
def _lentz(state: tuple[Jet, Jet, Jet], numerator: Jet, denominator: Jet) -> tuple[tuple[Jet, Jet, Jet], bool]:
    """Add a level to a continued fraction by Lentz's method, and tell whether that still changed it."""
    fraction, ahead, behind = state
    ahead = add(denominator, divide(numerator, ahead))
    behind = divide(ONE, add(denominator, multiply(numerator, behind)))
    change = multiply(ahead, behind)
    size = abs(change[0] - 1) + 1e-3 * (abs(change[1]) + abs(change[2]))
    return (multiply(fraction, change), ahead, behind), size > _CONVERGED


@internal
def gamma_score(log_ratio: Jet, shape: Jet) -> Jet:
    """Give Φ⁻¹ of the gamma distribution function with unit scale at x, from log(x / shape)."""
    k = shape[0]
    if k > _LARGE_SHAPE:
        return _asymptotic_gamma_score(log_ratio, shape)
    x = multiply(shape, jets.exp(log_ratio))
    kernel = _log_gamma_kernel(log_ratio, shape)
    if x[0] < k + 3 + 2.5 * math.sqrt(k):  # The upper tail is large enough to be taken as a complement.
        term = total = divide(ONE, shape)
        count = 0
        while term[0] > 1e-17 * total[0]:
            count += 1
            term = multiply(term, divide(x, linear(shape, 1.0, float(count))))
            total = add(total, term)
        return jets.score_of_tail(add(kernel, jets.log(total)), 1.0)
    gap = linear(subtract(x, shape), 1.0, 1.0)
    state = (gap, gap, jets.constant(0.0))
    for level in range(1, _MOST_TERMS):
        state, moving = _lentz(state, linear(shape, float(level), -(float(level) ** 2)), linear(gap, 1.0, 2.0 * level))
        if not moving:
            break
    return jets.score_of_tail(subtract(kernel, jets.log(state[0])), -1.0)


@internal
def _asymptotic_gamma_score(log_ratio: Jet, shape: Jet) -> Jet:
    """Give the modified signed root of the deviance (Barndorff-Nielsen 1986), to the order 1 / shape."""
    s = log_ratio[0]
    if abs(s) < 1e-3:
        root = s * (1 + s * (1 / 6 + s * (1 / 36 + s / 270)))
        slope = 1 + s * (1 / 3 + s * (1 / 12 + s * 2 / 135))
        curvature = 1 / 3 + s * (1 / 6 + s * 2 / 45)
    else:
        root = math.copysign(math.sqrt(2 * (math.expm1(s) - s)), s)
        slope = math.expm1(s) / root
        curvature = (math.exp(s) - slope * slope) / root
    signed = jets.through(log_ratio, root, slope, curvature)
    spread = jets.exp(linear(jets.log(shape), 0.5, 0.0))
    return add(multiply(spread, signed), divide(linear(signed, -1 / 36, 1 / 3), spread))


@internal
def beta_score(log_odds: Jet, p: Jet, q: Jet) -> Jet:
    """Give Φ⁻¹ of the beta distribution function at the x that has these log odds."""
    kernel = _log_beta_kernel(log_odds, p, q)
    sign = 1.0 if log_odds[0] < math.log((p[0] + 1) / (q[0] + 1)) else -1.0
    if sign < 0:
        p, q = q, p
    x = jets.exp(linear(jets.softplus(linear(log_odds, -sign, 0.0)), -1.0, 0.0))
    total = add(p, q)
    state = (ONE, ONE, jets.constant(0.0))
    for level in range(_MOST_TERMS):
        m = float(level)
        middle = linear(p, 1.0, 2 * m + 1)
        odd = multiply(linear(p, -1.0, -m), linear(total, 1.0, m))
        state, moving = _lentz(state, multiply(x, divide(odd, multiply(linear(p, 1.0, 2 * m), middle))), ONE)
        if not moving:
            return jets.score_of_tail(subtract(kernel, jets.log(multiply(p, state[0]))), sign)
        even = linear(q, m + 1, -((m + 1) ** 2))
        state = _lentz(state, multiply(x, divide(even, multiply(middle, linear(p, 1.0, 2 * m + 2)))), ONE)[0]
    return jets.constant(math.nan)
