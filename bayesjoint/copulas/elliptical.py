"""The Gaussian and Student-t copulas, whose parameters are a correlation matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.base import Copula, Differentiated
from bayesjoint.likelihoods.base import Likelihood, RowDerivatives
from bayesjoint.likelihoods.gaussian import gaussian_rows
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jets import Jet, compose
from bayesjoint.numerics.links import link_codes


@dataclass(frozen=True)
class Elliptical(Copula):
    """A copula whose predictors are Cholesky entries."""

    elliptical = True

    def needed(self, observed: Mask) -> Mask:
        # An entry of row k of the Cholesky factor enters every correlation of response k.
        return np.array([observed[k] & (observed.sum(axis=0) > 1) for _, k in self.slots])

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        correlations = cholesky.correlations(predictors)
        return correlations, 2 / np.pi * np.arcsin(correlations)

    def boundary(self, predictors: Floats) -> list[str | None]:
        singular = cholesky.log_determinant(predictors).min() < np.log(0.01)
        return ["a correlation of ±1. Use sample()" if singular else None] * len(predictors)


@dataclass(frozen=True)
class Gaussian(Elliptical):
    """The multivariate normal's dependence."""

    @property
    def label(self) -> str:
        return "Gaussian copula"

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(gaussian_rows, np.array([*link_codes(links), tolerance]))


@dataclass(frozen=True)
class StudentT(Elliptical, Differentiated):
    """The multivariate t's dependence: a normal orthant, averaged over a scale s = √(χ² / df) of its limits."""

    df: float = 3.0

    @property
    def label(self) -> str:
        return f"Student-t copula with {self.df:g} degrees of freedom"

    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        inner = [*map(self._quantile, odds), *predictors]
        order = (len(inner[0].gradient) > 0) + (len(inner[0].hessian) > 0)
        point = np.array([variable.value for variable in inner])
        # The integrand in log s peaks where df (1 - s²) + d log P / d log s = 0, and log P is near quadratic in s.
        peak = 1 / np.sqrt(1 + np.maximum(-signs * point[: len(signs)], 0).max(axis=0) ** 2 / self.df)
        for _ in range(2):
            slope = (self._normal(point, peak, signs, 1, 1e-4).gradient * point)[: len(signs)].sum(axis=0)
            peak = 1 / np.sqrt(1 + np.maximum(-slope, 0) / (self.df * peak**2))
        nodes, log_weights = self._rule(tolerance)
        top = total = first = second = np.zeros(1)
        for rank, (node, log_weight) in enumerate(zip(nodes, log_weights, strict=True)):
            allowed = min(1e-3, tolerance * np.exp(log_weights[0] - log_weight))
            value, gradient, hessian = self._normal(point, peak * np.exp(node), signs, order, allowed)
            value += log_weight + self.df * (np.log(peak) + (1 - peak**2) * np.exp(2 * node) / 2)
            top = top if rank else value
            share = np.exp(value - top)
            total = total + share
            first = first + share * gradient if order > 0 else first
            second = second + share * (hessian + gradient[:, None] * gradient) if order > 1 else second
        first = first / total
        second = second / total
        return compose((top + np.log(total), first, second - first[:, None] * first if order > 1 else second), inner)

    def _normal(self, point: Floats, scale: Floats, signs: Floats, order: int, tolerance: float) -> RowDerivatives:
        """Evaluate the normal orthant at scaled limits, with derivatives in the unscaled ones."""
        factors = np.where(np.arange(len(point))[:, None] < len(signs), scale, 1.0)
        normal = Gaussian(self.responses).likelihood(["probit"] * self.responses, tolerance)
        value, gradient, hessian = normal(point * factors, signs, order)
        gradient = gradient * factors if order > 0 else gradient
        return RowDerivatives(value, gradient, hessian * factors * factors[:, None] if order > 1 else hessian)

    def _rule(self, tolerance: float) -> tuple[Floats, Floats]:
        """Give a trapezoidal rule for log s, with the heaviest node first."""
        depth = 2 - np.log(tolerance)
        step = 1 / np.hypot(depth / 4.2, np.sqrt(depth * self.df) / np.pi)
        nodes = step * np.arange(-400, 400)
        log_density = self.df * (nodes - np.expm1(2 * nodes) / 2)
        ranked = np.argsort(-log_density)[: (log_density > -depth - 2).sum()]
        return nodes[ranked], log_density[ranked] - special.logsumexp(log_density)

    def _quantile(self, odds: Jet) -> Jet:
        df = self.df
        tail = special.expit(-abs(odds.value))
        z = -np.sign(odds.value) * special.stdtrit(df, tail)
        log_density = -(df + 1) / 2 * np.log1p(z**2 / df) - np.log(df) / 2 - special.betaln(df / 2, 0.5)
        slope = np.exp(np.log(tail * (1 - tail)) - log_density)
        return odds.through(z, slope, slope * ((df + 1) * z / (df + z**2) * slope - np.tanh(odds.value / 2)))
