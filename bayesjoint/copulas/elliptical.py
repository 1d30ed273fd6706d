"""The Gaussian and Student-t copulas, whose parameters are a correlation matrix."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.base import Copula
from bayesjoint.copulas.gaussian_kernel import orthant_rows
from bayesjoint.copulas.pairs import STUDENT, quadrant_rows
from bayesjoint.copulas.student_pairs import constants
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.row_derivatives import Rows, chain_rule


@dataclass(frozen=True)
class Elliptical(Copula):
    """A copula whose predictors are Cholesky entries."""

    elliptical = True
    parameter_name = "correlation"

    @abstractmethod
    def _lower_quantile(self, log_tail: Floats) -> tuple[Floats, Floats, Floats]:
        """Give a margin's quantile at a log probability, and the log density there with its slope."""

    def _log_orthant(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        """Give `log_probability` with the limits as quantiles."""
        return _orthant_rows(point, signs, order, tolerance)

    def _quantiles(self, odds: Floats) -> tuple[Floats, Floats, Floats]:
        """Give a margin's quantiles at some log odds, with their first two derivatives."""
        log_tail = special.log_expit(-abs(odds))
        quantiles, log_density, rise = self._lower_quantile(log_tail)
        side = np.sign(odds)
        slopes = np.exp(2 * log_tail + abs(odds) - log_density)
        return -side * quantiles, slopes, slopes * (side * rise * slopes - np.tanh(odds / 2))

    def log_probability(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        if (form := self.form) is not None:
            return quadrant_rows(form, point, np.ascontiguousarray(signs, float), order, tolerance)
        odds, entries = np.split(point, [len(signs)])
        quantiles, slopes, curvatures = self._quantiles(odds)
        limits = np.vstack([quantiles, entries])
        return chain_rule(self._log_orthant(limits, np.ascontiguousarray(signs), order, tolerance), slopes, curvatures)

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

    label = "Gaussian copula"

    def _lower_quantile(self, log_tail: Floats) -> tuple[Floats, Floats, Floats]:
        z = special.ndtri_exp(log_tail)
        return z, -(z**2) / 2 - LOG_ROOT_TWO_PI, -z


@dataclass(frozen=True)
class StudentT(Elliptical):
    """The multivariate t's dependence: a normal orthant, averaged over a scale s = √(χ² / df) of its limits."""

    df: float = 3.0

    @property
    def label(self) -> str:
        return f"Student-t copula with {self.df:g} degrees of freedom"

    def _lower_quantile(self, log_tail: Floats) -> tuple[Floats, Floats, Floats]:
        df = self.df
        z = special.stdtrit(df, np.exp(log_tail))
        return z, *_log_student(z, df)

    @property
    def form(self) -> Floats | None:
        return np.append([STUDENT, 1, 1], constants(self.df)) if self.responses == 2 else None

    def _log_orthant(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        # The integrand in log s peaks where df (1 - s²) + d log P / d log s = 0, and log P is near quadratic in s.
        peak = 1 / np.sqrt(1 + np.maximum(-signs * point[: len(signs)], 0).max(axis=0) ** 2 / self.df)
        for _ in range(2):
            slope = (_scaled_orthant(point, peak, signs, 1, 1e-4)[1] * point)[: len(signs)].sum(axis=0)
            peak = 1 / np.sqrt(1 + np.maximum(-slope, 0) / (self.df * peak**2))
        nodes, log_weights = self._rule(tolerance)
        top = total = first = second = np.zeros(1)
        for rank, (node, log_weight) in enumerate(zip(nodes, log_weights, strict=True)):
            allowed = min(1e-3, tolerance * np.exp(log_weights[0] - log_weight))
            value, gradient, hessian = _scaled_orthant(point, peak * np.exp(node), signs, order, allowed)
            value += log_weight + self.df * (np.log(peak) + (1 - peak**2) * np.exp(2 * node) / 2)
            top = top if rank else value
            share = np.exp(value - top)
            total = total + share
            first = first + share * gradient if order > 0 else gradient
            second = second + share * (hessian + gradient[:, None] * gradient) if order > 1 else hessian
        first = first / total if order > 0 else first
        second = second / total - first[:, None] * first if order > 1 else second
        return top + np.log(total), first, second

    def _rule(self, tolerance: float) -> tuple[Floats, Floats]:
        """Give a trapezoidal rule for log s, with the heaviest node first."""
        depth = 2 - np.log(tolerance)
        step = 1 / np.hypot(depth / 4.2, np.sqrt(depth * self.df) / np.pi)
        nodes = step * np.arange(-400, 400)
        log_density = self.df * (nodes - np.expm1(2 * nodes) / 2)
        ranked = np.argsort(-log_density)[: (log_density > -depth - 2).sum()]
        return nodes[ranked], log_density[ranked] - special.logsumexp(log_density)


def _log_student(t: Floats, df: float) -> tuple[Floats, Floats]:
    """Give the log density of Student's t, and its slope."""
    log_density = -(df + 1) / 2 * np.log1p(t**2 / df) - np.log(df) / 2 - special.betaln(df / 2, 0.5)
    return log_density, -(df + 1) * t / (df + t**2)


def _scaled_orthant(point: Floats, scale: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
    """Evaluate the normal orthant at scaled limits, with derivatives in the unscaled ones."""
    scaled = point.copy()
    scaled[: len(signs)] *= scale
    found = _orthant_rows(scaled, signs, order, tolerance)
    return chain_rule(found, np.tile(scale, (len(signs), 1)), np.zeros(signs.shape))


@compiled
def _orthant_rows(point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
    return orthant_rows(point, signs, order, tolerance)
