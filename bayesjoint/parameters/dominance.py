"""Telling from posterior draws where a default prior, rather than the data, has decided."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from bayesjoint.arrays import Floats
from bayesjoint.parameters.priors import Prior

_QUARTILES = np.array([0.25, 0.75])
_NEARLY_ONE = 1 - 1e-12
_COMPONENTS = 3


def _decides(draws: Floats, slopes: Floats) -> bool:
    """Compare the posterior's spread with the length over which the log prior changes by one.

    For normal distributions the product is above a half when the prior supplies half of the precision, or moves
    the mean by half a standard deviation.
    """
    return bool(draws.std() * np.sqrt(np.mean(slopes**2)) > 0.5)


def deciding_coefficients(priors: Sequence[Prior], draws: Floats) -> list[int]:
    """List the default Student priors that outweigh the data, alone or together. ``draws`` has a column for each."""
    defaults = np.array([j for j, prior in enumerate(priors) if prior.family == "student_t" and not prior.stated])
    if not len(defaults):
        return []
    df, mean, scale = np.transpose([priors[j].form for j in defaults])
    standard = (draws[:, defaults] - mean) / scale
    slopes = (df + 1) * standard / (df + standard**2)
    found = {j for j in range(len(defaults)) if _decides(standard[:, j], slopes[:, j])}
    # A cell without events leaves a combination of coefficients free, which shows as a principal component.
    for direction in np.linalg.svd(standard - standard.mean(axis=0), full_matrices=False).Vh[:_COMPONENTS]:
        if _decides(standard @ direction, slopes @ direction):
            found |= set(np.flatnonzero(np.abs(direction) > np.abs(direction).max() / 2).tolist())
    return [int(defaults[j]) for j in sorted(found)]


def decides_correlation(prior: Prior, draws: Floats, variables: int) -> bool:
    """Tell the same of an LKJ prior, under which each correlation of so many ``variables`` is a symmetric beta."""
    if prior.stated or prior.family != "lkj":
        return False
    shape = prior.arguments[0] - 1 + variables / 2
    return _decides(np.arctanh(np.clip(draws, -_NEARLY_ONE, _NEARLY_ONE)), 2 * shape * draws)


def decides_sd(prior: Prior, draws: Floats) -> bool:
    """Tell whether the data leave a standard deviation with over half of its prior's variance.

    One that is known to be small has a wide logarithm, and a large one is itself wide, so both scales must agree.
    """
    if prior.stated or prior.family != "half_student_t":
        return False
    df, _, scale = prior.form
    before = scale * stdtrit(df, (1 + _QUARTILES) / 2)
    after = np.quantile(draws, _QUARTILES)
    shares = np.ptp(after) / np.ptp(before), np.ptp(np.log(after)) / np.ptp(np.log(before))
    return bool(min(shares) ** 2 > 0.5)
