"""The penalized likelihood ratio for smooth dependence (Gray 1994).

Its null distribution is a weighted sum of chi-squares, but only if the smoothing parameters were set without a look
at the dependence. Chosen ones make a term wiggly just where the noise happens to be.
"""

import numpy as np
from scipy.optimize import brentq

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.specifications.binary.specification import BinarySpecification

#: What each tested penalty leaves free beyond its null space. More would cost power against simple dependence.
_DEGREES_OF_FREEDOM = 2.0


def preset_smoothing(specification: BinarySpecification, tested: Integers, null: Estimate) -> Floats:
    """Give each penalty on the ``tested`` coefficients a strength from the null model alone, and the others NaN."""
    strengths = np.full(len(specification.layout.penalties), np.nan)
    penalties = specification.layout.penalties[:, tested]
    if not penalties.any():
        return strengths
    point = np.zeros(len(specification.layout))
    point[np.delete(np.arange(len(point)), tested)] = null.coefficients
    information = -specification.objective()(point).hessian[np.ix_(tested, tested)]
    for which in np.flatnonzero(penalties.any(axis=1)):
        touched = penalties[which] > 0
        root = np.sqrt(penalties[which, touched])
        ratios = np.abs(np.linalg.eigvalsh(information[np.ix_(touched, touched)] / root / root[:, None]))
        strengths[which] = _strength(ratios)
    return strengths


def _strength(ratios: Floats) -> float:
    """Solve for a penalty's strength, given the ratios of information to penalty in its principal directions."""
    ratios = np.maximum(ratios, 1e-12 * (1 + ratios.max()))
    wanted = min(_DEGREES_OF_FREEDOM, len(ratios) / 2)

    def excess(log_strength: float) -> float:
        return float((ratios / (ratios + np.exp(log_strength))).sum() - wanted)

    return float(np.exp(brentq(excess, np.log(ratios.min()) - 1, np.log(ratios.sum()) + 1)))


def null_weights(specification: BinarySpecification, tested: Integers, full: Estimate) -> Floats:
    """Give the weights of the chi-squares: 1 for each free direction, and less for a penalized one."""
    root = np.sqrt(full.smoothing_parameters @ specification.layout.penalties[:, tested])
    shrinkage = np.linalg.eigvalsh(root[:, None] * full.covariance[np.ix_(tested, tested)] * root)
    return np.asarray(1 - np.clip(shrinkage, 0, 1))
