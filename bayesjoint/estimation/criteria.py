"""Criteria for smoothing parameters, on the quadratic approximation to the log-likelihood.

With information I, gradient g and penalty S, put z = Iβ + g and P = (I + S)⁻¹. The penalized maximum is
then t = Pz. Both criteria are written as log-likelihoods, to be maximized over ρ = log λ.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.linalg import LinAlgError

from bayesjoint.arrays import Floats
from bayesjoint.estimation.linear_algebra import inverse_and_log_determinant, reflected
from bayesjoint.estimation.objective import Derivatives

type Criterion = Literal["aic", "reml"]


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The approximation at the current coefficients, whose first two fields are I and z."""

    information: Floats
    target: Floats
    #: The same two with the quadratic approximation of any fixed priors added.
    precision: Floats
    shifted: Floats
    #: Each penalty's (row) diagonal.
    penalties: Floats

    @classmethod
    def at(
        cls, point: Floats, loglik: Derivatives, penalties: Floats, smoothing: Floats, prior: Derivatives | None = None
    ) -> Self:
        """Expand the log-likelihood and any log prior about a point, with their negative curvature reflected."""
        penalty = np.diag(smoothing @ penalties)
        fixed = reflected(-prior.hessian, penalty - loglik.hessian) if prior else np.zeros_like(penalty)
        information = reflected(-loglik.hessian, fixed + penalty)
        target = information @ point + loglik.gradient
        shifted = target + fixed @ point + prior.gradient if prior else target
        return cls(information, target, information + fixed, shifted, penalties)

    def _solve(self, log_smoothing: Floats) -> tuple[Floats, Floats, float, Floats]:
        scaled = np.exp(log_smoothing)[:, None] * self.penalties
        inverse, log_determinant = inverse_and_log_determinant(self.precision + np.diag(scaled.sum(axis=0)))
        return scaled, inverse, log_determinant, inverse @ self.shifted

    def evaluate(self, criterion: Criterion, log_smoothing: Floats) -> Derivatives:
        """Give a criterion with its derivatives."""
        try:
            return self._aic(log_smoothing) if criterion == "aic" else self._reml(log_smoothing)
        except LinAlgError:
            return Derivatives.constant(-np.inf, len(log_smoothing))

    def _aic(self, log_smoothing: Floats) -> Derivatives:
        """Give t'z - t'It/2 - tr(PI): minus half the AIC (Filippou 2017, section 2.3.2)."""
        scaled, inverse, _, fitted = self._solve(log_smoothing)
        influence = inverse @ self.information
        sandwich = influence @ inverse
        residual = self.target - self.information @ fitted
        moves = -(scaled * fitted) @ inverse  # Row j is dt/dρ_j.
        gradient = moves @ residual + scaled @ np.diag(sandwich)
        mixed = -(scaled * (inverse @ residual)) @ moves.T
        hessian = mixed + mixed.T - moves @ self.information @ moves.T - 2 * scaled @ (inverse * sandwich) @ scaled.T
        value = fitted @ (self.target + residual) / 2 - np.trace(influence)
        return Derivatives(float(value), gradient, hessian + np.diag(gradient))

    def _reml(self, log_smoothing: Floats) -> Derivatives:
        """Give (z't - log|I + S| + log|S|₊) / 2, whose stationary point is the Fellner-Schall fixed point."""
        scaled, inverse, log_determinant, fitted = self._solve(log_smoothing)
        diagonal = scaled.sum(axis=0)
        shares = scaled[:, diagonal > 0] / diagonal[diagonal > 0]
        pulls = scaled * fitted
        gradient = (shares.sum(axis=1) - pulls @ fitted - scaled @ np.diag(inverse)) / 2
        hessian = pulls @ inverse @ pulls.T + (scaled @ inverse**2 @ scaled.T - shares @ shares.T) / 2
        value = (self.shifted @ fitted - log_determinant + np.log(diagonal[diagonal > 0]).sum()) / 2
        return Derivatives(float(value), gradient, hessian + np.diag(gradient))

    def profile(self, criterion: Criterion, log_smoothing: Floats, which: int, grid: Floats) -> Floats:
        """Give the criterion, up to a constant, at each value of one log smoothing parameter.

        One penalty is a low-rank change of the precision, so the whole curve costs one inverse. That is
        taken at ``log_smoothing``, which should be moderate for this penalty.
        """
        scaled, inverse, _, fitted = self._solve(log_smoothing)
        touched = self.penalties[which] > 0
        root = np.sqrt(self.penalties[which, touched])
        values, vectors = np.linalg.eigh(root[:, None] * inverse[np.ix_(touched, touched)] * root)
        directions = inverse[:, touched] * root @ vectors
        change = (np.exp(grid) - np.exp(log_smoothing[which]))[:, None]
        growth = np.maximum(1 + change * values, 1e-300)
        shrink = change / growth
        pull = self.shifted @ directions
        if criterion == "reml":
            prior = np.log(np.maximum(scaled.sum(axis=0)[touched] + change * root**2, 1e-300))
            return np.asarray((prior - np.log(growth) - shrink * pull**2).sum(axis=1) / 2)
        moves = -shrink * pull
        gram = directions.T @ self.information @ directions
        residual = (self.target - self.information @ fitted) @ directions
        return np.asarray(moves @ residual - ((moves @ gram) * moves).sum(axis=1) / 2 + shrink @ np.diag(gram))
