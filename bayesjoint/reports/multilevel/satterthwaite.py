"""Degrees of freedom for a normal response's tests, from the error of its variances (Satterthwaite 1946)."""

import numpy as np
from scipy.special import chdtri, fdtrc

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.linear_mixed import LinearMixed
from bayesjoint.numerics.linear_algebra import forced_inverse, square_root

#: The step of a difference, in standard errors.
_STEP = 1e-3


class Satterthwaite:
    """The fixed effects' covariance, and its change along each independent error of the variances' parameters."""

    def __init__(self, marginal: LinearMixed, estimate: Estimate, precision: Floats) -> None:
        self._block = np.ix_(marginal.beside, marginal.beside)
        self._estimate = estimate

        def covariance(move: Floats) -> Floats:
            information, _ = marginal.information(marginal.require_mode(estimate.coefficients + move))
            return forced_inverse(information + precision[self._block])

        errors = np.delete(square_root(estimate.full_covariance), marginal.beside, axis=1).T
        self._slopes = np.array([covariance(_STEP * each) - covariance(-_STEP * each) for each in errors]) / (2 * _STEP)

    def degrees_of_freedom(self, weights: Floats) -> float:
        """Give those of a weighted sum of the covariance's entries, such as one combination's variance."""
        value = np.vdot(weights[self._block], self._estimate.covariance[self._block])
        slopes = np.tensordot(self._slopes, weights[self._block], 2)
        return float(2 * value**2 / (slopes @ slopes)) if slopes.any() else np.inf

    def adjusted(self, p_value: float, positions: Integers) -> float:
        """Refer a smooth term's chi-square test to the F distribution."""
        weights = np.zeros_like(self._estimate.covariance)
        own = np.ix_(positions, positions)
        weights[own] = self._estimate.full_information[own]
        rank = max(1.0, float(self._estimate.edf[positions].sum()))
        return float(fdtrc(rank, min(self.degrees_of_freedom(weights), 1e8), chdtri(rank, p_value) / rank))
