"""The exact marginal likelihood of a normal response, and its restricted form (Patterson and Thompson 1971)."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Integral, Laplace, Mode
from bayesjoint.estimation.nesting import Factored, gather, scatter
from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.secant import Secant, differenced_rows
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.linear_algebra import forced_inverse, square_root
from bayesjoint.numerics.row_functions import row_slices
from bayesjoint.terms.design import Design


class LinearMixed(Laplace):
    """The log-likelihood is quadratic in the effects and in the coefficients `beside` them, the fixed effects."""

    name = "Maximum likelihood"

    def mode(self, coefficients: Floats) -> Mode | None:
        fixed = self.predictors(coefficients)
        loadings = self.matrix @ self.factors(coefficients)
        columns = self.nesting.columns
        _, slopes, curvatures, _ = self.derivatives(fixed, np.zeros(len(columns))).along
        curvature = Factored.of(self.nesting, loadings, -curvatures)
        effects = curvature.solve(scatter(columns, loadings, slopes, self.size))
        shifts = gather(columns, loadings, effects)
        rows, partials = self.derivatives(fixed, shifts)
        residual = scatter(columns, loadings, rows[1], self.size) - effects
        if not np.isfinite(rows[0].sum() + curvature.log_determinants.sum()):
            return None
        return Mode(fixed, shifts, loadings, effects, rows, partials, curvature, residual)

    def information(self, mode: Mode) -> tuple[Floats, Floats]:
        """Give X'V⁻¹X for the fixed effects, and H⁻¹A'WX: the group effects that best stand in for each of those."""
        columns = self.loglik.design.predictors[0]
        weights = -mode.rows[2]
        products = self.crossed(mode.loadings, weights, columns)[:, self.beside]
        absorbed = np.reshape([mode.curvature.solve(column) for column in products.T.copy()], (-1, self.size)).T
        if self.loglik.survey_weights is not None:
            weights = weights * self.loglik.survey_weights
            products = self.crossed(mode.loadings, weights, columns)[:, self.beside]
        gram = Design([columns]).hessian(weights[None, None], self.first_effect)
        information = gram[np.ix_(self.beside, self.beside)] - products.T @ absorbed
        return (information + information.T) / 2, absorbed

    def secant(self, point: Floats, last: Estimate | None) -> Secant:
        """Take differences along the variances' parameters alone."""
        value, gradient = self(point)
        others = np.setdiff1d(np.arange(len(point)), self.beside)
        hessian = np.zeros((len(point),) * 2)
        hessian[others] = differenced_rows(self.gradients, point, gradient, others)
        hessian[np.ix_(self.beside, others)] = hessian[np.ix_(others, self.beside)].T
        if np.isfinite(value):
            hessian[np.ix_(self.beside, self.beside)] = -self.information(self.require_mode(point))[0]
        return Secant(self, point, Derivatives(value, gradient, (hessian + hessian.T) / 2))

    def posed(self, problem: Problem) -> Problem:
        return replace(problem, orthogonal=np.isin(np.arange(self.first_effect), self.beside))

    def concluded(self, estimate: Estimate, problem: Problem) -> Estimate:
        """Give the fixed effects the covariance of generalized least squares, as lme4 does."""
        estimate = super().concluded(estimate, problem)
        if (mode := self.mode(estimate.coefficients)) is None:
            return estimate
        block = np.ix_(self.beside, self.beside)
        covariance = estimate.full_covariance.copy()
        covariance[self.beside] = covariance[:, self.beside] = 0
        covariance[block] = forced_inverse(self.information(mode)[0] + problem.prior_precision(estimate)[block])
        return replace(estimate, covariance=covariance)


class Restricted(LinearMixed):
    """The likelihood less half the log determinant of the fixed effects' precision. Its maximum is REML's."""

    name = "REML"

    def __init__(self, marginal: Laplace) -> None:
        vars(self).update(vars(marginal))
        self.parts = []  # The fixed effects tie all clusters together.
        self._precision = np.zeros((len(self.beside),) * 2)

    def under(self, precision: Floats) -> Self:
        other = copy.copy(self)
        other._precision = precision[np.ix_(self.beside, self.beside)]
        return other

    def integrate(self, mode: Mode) -> Integral:
        """Differentiate each x'V⁻¹x as the least of (x - Au)'W(x - Au) + u'u, in which u need not move."""
        found = super().integrate(mode)
        information, absorbed = self.information(mode)
        precision = information + self._precision
        if not np.isfinite(precision).all():
            return found._replace(value=-np.inf)
        directions = np.zeros((len(self.beside), self.first_effect))
        directions[:, self.beside] = square_root(forced_inverse(precision)).T
        effects = np.ascontiguousarray(absorbed @ directions[:, self.beside].T)
        columns = replace(self.loglik.design.predictors[0], offset=np.zeros(len(mode.shifts)))
        squares = np.empty(len(mode.shifts))
        products = np.empty_like(mode.loadings)
        for rows in row_slices(len(squares), 1 + len(directions)):
            own = self.nesting.columns[rows], mode.loadings[rows]
            _residual_sums(columns.take(rows)(directions), *own, effects, squares[rows], products[rows])
        return found._replace(
            value=found.value - np.linalg.slogdet(precision)[1] / 2,
            by_fixed=found.by_fixed + mode.partials[2] * squares / 2,
            by_loadings=found.by_loadings - mode.rows[2, :, None] * products,
        )

    def concluded(self, estimate: Estimate, problem: Problem) -> Estimate:
        """Give the likelihood with the fixed effects integrated out, the penalized ones under their normal priors."""
        penalty = estimate.smoothing_parameters @ problem.penalties
        own = penalty[self.beside]
        value = self.under(np.diag(penalty))(estimate.coefficients)[0]
        value -= own @ estimate.coefficients[self.beside] ** 2 / 2
        value += (np.log(own[own > 0]).sum() + (own == 0).sum() * np.log(2 * np.pi)) / 2
        return replace(super().concluded(estimate, problem), loglik=float(value))


@compiled
def _residual_sums(
    values: Floats, columns: Integers, loadings: Floats, effects: Floats, squares: Floats, products: Floats
) -> None:
    """Take Au from each row of ``values``. Sum the squares of what is left, and its products with u."""
    for n in range(len(columns)):
        squares[n] = 0.0
        for k in range(columns.shape[1]):
            products[n, k] = 0.0
        for direction in range(len(values)):
            left = values[direction, n]
            for k in range(columns.shape[1]):
                left -= loadings[n, k] * effects[columns[n, k], direction]
            squares[n] += left * left
            for k in range(columns.shape[1]):
                products[n, k] += left * effects[columns[n, k], direction]
