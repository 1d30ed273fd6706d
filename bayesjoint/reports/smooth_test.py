"""Tests that a smooth term is zero, and Wald tests under a sampling design."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtrc, fdtrc

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import DataWarning, InputError, warn
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics.sparse.inverse import Inverse, unit_columns
from bayesjoint.numerics.threads import slices

_MOST_EXACT = 1000
#: With so many random vectors, a p-value's normal score is off by about 0.05.
_PROBES = 400


def weighted_chi_square_tail(weights: Floats, statistic: float) -> float:
    """Give P(Σ w χ²₁ > statistic), with good relative accuracy far into the tail.

    This inverts the moment generating function along a parabola through its saddlepoint.
    """
    if weights.max(initial=0) <= 0 or statistic <= 1e-12 * weights.max():
        return 1.0
    weights, statistic = np.maximum(weights, 0) / weights.max(), statistic / weights.max()
    low = 0.0
    high = 0.5
    for _ in range(50):
        centre = (low + high) / 2
        rising = (weights / (1 - 2 * weights * centre)).sum() - statistic - 1 / centre > 0
        low, high = (low, centre) if rising else (centre, high)
    width = (2 * ((weights / (1 - 2 * weights * centre)) ** 2).sum() + centre**-2) ** -0.5
    steps = np.arange(0.025, 14, 0.05)
    height = width * np.sinh(steps)
    bend = 0.25 / (0.5 - centre + width * len(weights) ** 0.5)
    s = centre + 1j * height + bend * height**2
    integrand = np.exp(-np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - s * statistic) / s
    total = (integrand * (1j + 2 * bend * height) * width * np.cosh(steps)).imag.sum() * 0.05 / np.pi
    return float(np.clip(total, 0, 1))


def check_wald_rank(rank: float, degrees_of_freedom: float) -> None:
    """Raise if a design's covariance is too poor in rank to test so many things at once."""
    if rank > degrees_of_freedom:
        raise InputError(
            f"a Wald test of {rank:.3g} degrees of freedom needs as many in the design, which has"
            f" {degrees_of_freedom:g}. Test fewer terms, or give a smooth a smaller k."
        )


def wald_tail(statistic: float, rank: float, degrees_of_freedom: float) -> float:
    """Refer a Wald statistic to the chi-square, or under a design to F, as Hotelling's is (Korn and Graubard 1990)."""
    if np.isinf(degrees_of_freedom):
        return float(chdtrc(rank, statistic))
    left = degrees_of_freedom - rank + 1
    return float(fdtrc(rank, left, statistic / rank * left / degrees_of_freedom))


def wald_test(estimate: Estimate, positions: Integers, failure: str) -> tuple[float, float]:
    """Give the statistic and the p-value for some coefficients being zero. A design too small for it is warned of."""
    try:
        check_wald_rank(len(positions), estimate.degrees_of_freedom)
    except InputError as error:
        warn(f"{failure}: {error}", DataWarning)
        return np.nan, np.nan
    values = estimate.coefficients[positions]
    statistic = float(values @ np.linalg.solve(estimate.interval_covariance[np.ix_(positions, positions)], values))
    return statistic, wald_tail(statistic, len(positions), estimate.degrees_of_freedom)


def smooth_p_value(estimate: Estimate, positions: Integers, penalty: Floats) -> float:
    """Test the term at ``positions``, whose total penalty has the diagonal ``penalty``."""
    block = np.ix_(positions, positions)
    if (penalty > 0).all() and len(positions) > _MOST_EXACT and isinstance(estimate.interval_covariance, Inverse):
        return _many_levels_test(estimate, positions, penalty)
    if (penalty > 0).all():
        return _random_effect_test(estimate, positions, penalty)
    units = unit_columns(len(estimate.coefficients), positions)
    information = estimate.information @ units
    influence = estimate.covariance @ information
    rank = 2 * np.trace(influence[positions]) - np.vdot(influence, estimate.information @ (estimate.covariance @ units))
    values, vectors = np.linalg.eigh(information[positions])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    covariance = root @ estimate.interval_covariance[block] @ root.T
    check_wald_rank(rank, estimate.degrees_of_freedom)
    return _fractional_rank_test(
        root @ estimate.coefficients[positions], covariance, float(rank), estimate.degrees_of_freedom
    )


def _fractional_rank_test(values: Floats, covariance: Floats, rank: float, degrees_of_freedom: float) -> float:
    """Wood's (2013a) Wald test, with a pseudo-inverse whose rank is the term's degrees of freedom."""
    variances, vectors = np.linalg.eigh(covariance)
    usable = variances[::-1] > 1e-14 * variances[-1]
    if not usable.any():
        return np.nan
    scores = (values @ vectors)[::-1][usable] / np.sqrt(variances[::-1][usable])
    whole, fraction = divmod(min(max(rank, 1), len(scores)), 1)
    k = int(whole)
    if fraction == 0:
        return wald_tail(scores[:k] @ scores[:k], k, degrees_of_freedom)
    common = scores[:k] @ scores[:k] + fraction * scores[k] ** 2
    cross = np.sqrt(2 * fraction * (1 - fraction)) * scores[k - 1] * scores[k]
    larger = (1 + fraction + np.sqrt(1 - fraction**2)) / 2
    weights = np.r_[np.ones(k - 1), larger, 1 + fraction - larger]
    # The sign of an eigenvector is arbitrary, so average over both.
    if np.isfinite(degrees_of_freedom):  # The weights give the first two moments of a chi-square of this rank.
        return sum(wald_tail(common + sign * cross, k + fraction, degrees_of_freedom) for sign in (1, -1)) / 2
    return sum(weighted_chi_square_tail(weights, common + sign * cross) for sign in (1, -1)) / 2


def _random_effect_test(estimate: Estimate, positions: Integers, penalty: Floats) -> float:
    """Wood's (2013b) test for a term that its penalty can remove altogether."""
    block = np.ix_(positions, positions)
    root = np.sqrt(penalty)
    unshrunk, vectors = np.linalg.eigh(root[:, None] * estimate.covariance[block] * root)
    unshrunk = np.clip(unshrunk, 1e-300, 1)  # Each direction's posterior variance over its prior variance.
    directions = root[:, None] * vectors * np.sqrt(1 / unshrunk - 1)
    statistic = float(np.sum((estimate.coefficients[positions] @ directions) ** 2))
    if estimate.sandwich is None:
        return weighted_chi_square_tail((1 - unshrunk) ** 2, statistic)
    # Rao and Scott's (1984) second-order correction inverts nothing, so it takes a design of any rank.
    null = directions.T @ estimate.sandwich.sampling[block] @ directions
    if not np.trace(null) > 0:
        return 1.0
    return float(
        fdtrc(np.trace(null) ** 2 / np.vdot(null, null), estimate.degrees_of_freedom, statistic / np.trace(null))
    )


def _many_levels_test(estimate: Estimate, positions: Integers, penalty: Floats) -> float:
    """Give `_random_effect_test` without eigenvalues, by a chi-square with the first three moments of its sum.

    Those are traces, which random vectors estimate (Hutchinson 1990).
    """
    root = np.sqrt(penalty)[:, None]

    def unshrunk(vectors: Floats) -> Floats:
        whole = np.zeros((len(estimate.coefficients), vectors.size // len(root)))
        whole[positions] = root * vectors.reshape(len(root), -1)
        return np.asarray(root * (estimate.covariance @ whole)[positions])

    values = root[:, 0] * estimate.coefficients[positions]
    statistic = values @ (cg(LinearOperator((len(root),) * 2, unshrunk), values, rtol=1e-8)[0] - values)
    rng = np.random.default_rng(0)
    sums = np.zeros(3)
    for part in slices(_PROBES, 50):
        vectors = np.sign(rng.normal(size=(len(root), part.stop - part.start)))
        for power in range(3):
            vectors = vectors - unshrunk(vectors)
            sums[power] += np.vdot(vectors, vectors) / _PROBES
    first, second, third = sums
    degrees = second**3 / third**2
    return float(chdtrc(degrees, max(degrees + (statistic - first) * second / third, 0)))
