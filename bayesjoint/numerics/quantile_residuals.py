"""Randomized quantile residuals (Dunn and Smyth 1996), accurate in both tails."""

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats


def within_jump(log_below: Floats, log_above: Floats, shares: Floats) -> Floats:
    """Give Φ⁻¹ of a distribution function at these ``shares`` of the way up its jumps.

    Each of the two tails has its logarithm at the foot and at the top of the jump, along the first axis.
    """
    below, above = (
        np.logaddexp(foot + np.log1p(-shares), top + np.log(shares)) for foot, top in (log_below, log_above)
    )
    return np.asarray(np.sign(above - below) * special.ndtri_exp(np.minimum(below, above)))
