"""Archimedean copulas of two variables, compiled, in forms that keep their digits in both tails.

The functions take the log odds of u and v, and the parameter θ. Within them x = -log u and y = -log v.
"""

from bayesjoint.numerics.jit import internal, switch
from bayesjoint.numerics.triple_jets import Jet, exp, expm1, log, log1p, log_complement, softplus

#: The numbers by which kernels know the generators.
CLAYTON, FRANK, GUMBEL, JOE = range(4)


@internal
def parameter(generator: int, predictor: Jet) -> Jet:
    """Give θ."""
    return predictor if generator == FRANK else exp(predictor) + (0.0 if generator == CLAYTON else 1.0)


@internal
def _odds(minus_log: Jet) -> Jet:
    """Give a probability's log odds from minus its logarithm."""
    return -minus_log - log_complement(minus_log)


@internal
def _clayton_excess(first: Jet, second: Jet, x: Jet, theta: Jet) -> Jet:
    y = softplus(-second)
    return softplus(theta * (y - x) + log_complement(theta * y)) / theta


@internal
def _clayton_odds(first: Jet, second: Jet, theta: Jet) -> Jet:
    return _odds(_clayton_excess(first, second, softplus(-first), theta) * (theta + 1.0))


@internal
def _clayton_density(first: Jet, second: Jet, theta: Jet) -> Jet:
    x = softplus(-first)
    excess = _clayton_excess(first, second, x, theta)
    return log1p(theta) + (theta + 1.0) * softplus(-second) - theta * x - (theta * 2.0 + 1.0) * excess


@internal
def _gumbel_growth(x: Jet, y: Jet, theta: Jet) -> Jet:
    """Give the log of -log C over x."""
    return softplus(theta * (log(y) - log(x))) / theta


@internal
def _gumbel_excess(first: Jet, second: Jet, x: Jet, theta: Jet) -> Jet:
    return x * expm1(_gumbel_growth(x, softplus(-second), theta))


@internal
def _gumbel_odds(first: Jet, second: Jet, theta: Jet) -> Jet:
    x = softplus(-first)
    growth = _gumbel_growth(x, softplus(-second), theta)
    return _odds(x * expm1(growth) + (theta - 1.0) * growth)


@internal
def _gumbel_density(first: Jet, second: Jet, theta: Jet) -> Jet:
    x = softplus(-first)
    y = softplus(-second)
    log_joined = log(x) + _gumbel_growth(x, y, theta)
    joined = exp(log_joined)
    powers = (theta - 1.0) * (log(x) + log(y)) - (theta * 2.0 - 1.0) * log_joined
    return x + y - joined + powers + log(joined + (theta - 1.0))


@internal
def _joe_parts(first: Jet, second: Jet, theta: Jet) -> tuple[Jet, Jet, Jet]:
    """Give p = -θ log(1 - u), the same of v, and θ log((1 - C) / (1 - u))."""
    p = theta * softplus(first)
    q = theta * softplus(second)
    return p, q, softplus(p - q + log_complement(p))


@internal
def _joe_excess(first: Jet, second: Jet, x: Jet, theta: Jet) -> Jet:
    p, q, growth = _joe_parts(first, second, theta)
    above = exp(-first) * expm1(growth / theta)  # P(V > v | U ≤ u)
    if above.value < 0.5:
        return -log1p(-above)
    product = expm1(-p) * expm1(-q)  # 1 - (1 - C)^θ
    power = log1p(-product) if product.value < 0.5 else growth - p
    return -log_complement(-power / theta) - x


@internal
def _joe_odds(first: Jet, second: Jet, theta: Jet) -> Jet:
    _, q, growth = _joe_parts(first, second, theta)
    return _odds(growth * (theta - 1.0) / theta - log_complement(q))


@internal
def _joe_density(first: Jet, second: Jet, theta: Jet) -> Jet:
    p, q, growth = _joe_parts(first, second, theta)
    power = growth - p
    return (power - (theta - 1.0) * (p + q)) / theta - power * 2.0 + log(exp(power) + (theta - 1.0))


@internal
def _log_mean_decay(t: Jet) -> Jet:
    """Give log((1 - e⁻ᵗ) / t), which is smooth at zero."""
    if abs(t.value) < 1e-2:
        return t * (t * (t * t / -2880.0 + 1 / 24) - 0.5)
    size = t if t.value > 0 else -t
    return log_complement(size) - log(size) + (size - t) / 2.0


@internal
def _frank_excess(first: Jet, second: Jet, x: Jet, theta: Jet) -> Jet:
    y = softplus(-second)
    u = exp(-x)
    v = exp(-y)
    if abs(theta.value) < 1e-3:  # The formula is 0 / 0 at independence: use its series.
        not_u = -expm1(-x)
        not_v = -expm1(-y)
        p = u * not_u
        q = v * not_v
        series = theta * ((not_u - u) * (not_v - v) + theta * (p * q * 6.0 - p - q) / 2.0) + 6.0
        return y - log1p(theta * not_u * not_v * series / 12.0)
    tilt = expm1(-theta * v)
    whole = expm1(-theta)
    ratio = expm1(-theta * u) * (tilt / whole)
    if ratio.value > -0.5:
        return -log(-log1p(ratio) / theta) - x
    one_more = (exp(-theta * u) * tilt + exp(-theta * v) * expm1(theta * expm1(-y))) / whole  # Its terms are positive.
    return -log(-log(one_more) / theta) - x


@internal
def _frank_parts(first: Jet, second: Jet, theta: Jet) -> tuple[Jet, Jet, Jet]:
    """Give the logs of the density's integrals below v and above it, up to a common factor, and θ(u + v)."""
    y = softplus(-second)
    not_y = y + second if second.value > 0 else softplus(second)
    at_u = theta * exp(-softplus(-first))
    at_v = theta * exp(-y)
    return _log_mean_decay(at_v) - y - at_u, _log_mean_decay(theta * exp(-not_y)) - not_y - at_v, at_u + at_v


@internal
def _frank_odds(first: Jet, second: Jet, theta: Jet) -> Jet:
    below, above, _ = _frank_parts(first, second, theta)
    return below - above


@internal
def _frank_density(first: Jet, second: Jet, theta: Jet) -> Jet:
    below, above, tilt = _frank_parts(first, second, theta)
    return _log_mean_decay(theta) - tilt - (above + softplus(below - above)) * 2.0


#: Each takes a generator's number and a tuple of arguments. They give -log(C / u), for which x is a third argument;
#: the log odds of ∂C/∂u, which is P(V ≤ v | U = u); and the log density.
_excess = switch(_clayton_excess, _frank_excess, _gumbel_excess, _joe_excess)
conditional_odds = switch(_clayton_odds, _frank_odds, _gumbel_odds, _joe_odds)
log_density = switch(_clayton_density, _frank_density, _gumbel_density, _joe_density)


@internal
def log_quadrant(generator: int, first: Jet, second: Jet, theta: Jet, first_sign: float, second_sign: float) -> Jet:
    """Give the log probability that U is below u (sign 1) or above it (-1), and V likewise."""
    if generator == FRANK:  # Its reflections are Frank copulas too.
        first = first * first_sign
        second = second * second_sign
        theta = theta * (first_sign * second_sign)
        first_sign = second_sign = 1.0
    if first_sign < second_sign or (first_sign == second_sign and first.value > second.value):
        first, second = second, first
    x = softplus(-first)
    excess = _excess(generator, (first, second, x, theta))
    if first_sign + second_sign > 0:
        return -x - excess
    if first_sign + second_sign == 0:
        return log_complement(excess) - x
    # The upper quadrant is (1 - u)(1 - v) + C - uv, and these copulas lie above independence.
    y = softplus(-second)
    gain = y - excess  # log(C / uv)
    if generator == CLAYTON and theta.value * x.value < 1:
        gain = -log1p(-expm1(-theta * x) * expm1(-theta * y)) / theta
    independent = expm1(-x) * expm1(-y)
    return log(independent + exp(-x - y) * expm1(gain) if gain.value > 0 else independent)
