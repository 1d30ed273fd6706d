"""The marginal likelihood of a model with group effects by Laplace's method, with its exact gradient.

The predictor is Xβ + Au with u ~ N(0, I), where A = ZF holds the factors F of the effects' covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.nesting import Factored, find_nesting, gather, scatter
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.likelihoods.counts import count_derivatives
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.terms.limits import check_size

_MOST_STEPS = 200
_SMALLEST_STEP = 1e-9
#: The relative rounding error of a predictor, with room to spare.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Mode:
    """The conditional mode of u, with the rows' log-likelihood derivatives (4, n) and the curvature there."""

    fixed: Floats
    loadings: Floats
    effects: Floats
    rows: Floats
    curvature: Factored
    #: What is left of the gradient with respect to u.
    residual: Floats


class Laplace:
    """A marginal log-likelihood. Each call starts its search for the mode where the last one ended.

    Parameters
    ----------
    loglik : LogLikelihood
        The rows, with the fixed part of the predictor.
    covariances, codes, matrices : sequence
        For each bracket: its parameters, each row's level, and its columns of Z.
    """

    def __init__(
        self,
        loglik: LogLikelihood,
        covariances: Sequence[Covariance],
        codes: Sequence[Integers],
        matrices: Sequence[Floats],
    ) -> None:
        counts = {
            c.group: sum(other.effects.size for other in covariances if other.group == c.group) for c in covariances
        }
        major = max(counts, key=lambda group: counts[group])
        brackets = sorted(range(len(covariances)), key=lambda b: covariances[b].group != major)
        self.order = np.argsort(codes[brackets[0]], kind="stable")
        self.loglik = loglik.take(self.order)
        self.link = int(loglik.likelihood.settings[0])
        self.covariances = [covariances[b] for b in brackets]
        self.first_effect = min(int(c.effects.min()) for c in covariances)
        self.size = sum(counts.values())
        self.matrix = np.hstack([matrices[b] for b in brackets])[self.order]
        columns = np.hstack([covariances[b].effects[codes[b]] for b in brackets])[self.order] - self.first_effect
        self.nesting = find_nesting(columns, sum(len(c.terms) for c in covariances if c.group == major))
        largest = int(np.diff(self.nesting.minor_starts).max())
        check_size(f"crossing {major!r} with the other factors", largest, 0, "Use fewer levels or fewer slopes.")
        # The block-diagonal factor is linear in the parameters: this is its derivative with respect to each.
        self.positions = np.concatenate([c.positions for c in self.covariances])
        units = [
            [c.factor(np.array([c.positions == at], float).T)[..., 0] for c in self.covariances]
            for at in self.positions
        ]
        self.directions = np.array([block_diag(*blocks) for blocks in units])
        #: Where the next search for the mode begins.
        self.start = np.zeros(self.size)
        # Only a wild step gives a row more curvature than this, and H would then lose its identity to rounding.
        self._steepest = max(1e13, 100 * (loglik.weights * loglik.response[:2]).max())

    def factors(self, coefficients: Floats) -> Floats:
        """Give the block-diagonal F, on the last two axes."""
        return np.asarray(np.einsum("...p,pjk->...jk", coefficients[..., self.positions], self.directions))

    def derivatives(self, predictors: Floats) -> Floats:
        """Give the rows' weighted log-likelihood and its three derivatives."""
        return count_derivatives(self.link, self.loglik.response, self.loglik.weights, predictors[:, None].copy())[
            ..., 0
        ]

    def mode(self, coefficients: Floats) -> Mode | None:
        """Find the mode by Newton's method, which is safe since the objective is concave. None if it overflows."""
        fixed = self.loglik.design.predictors[0](coefficients)
        loadings = self.matrix @ self.factors(coefficients)
        columns = self.nesting.columns
        effects = np.zeros(self.size)
        least = -np.inf
        step = self.start  # Halving this first step falls back towards zero.
        for _ in range(_MOST_STEPS):
            trial = effects + step
            predictors = fixed + gather(columns, loadings, trial)
            rows = self.derivatives(predictors)
            value = rows[0].sum() - trial @ trial / 2
            if not (np.isfinite(value) and value >= least and rows[2].min() > -self._steepest):
                step = step / 2
                if not np.abs(step).max() > _SMALLEST_STEP:
                    break
                continue
            effects = trial
            curvature = Factored.of(self.nesting, loadings, -rows[2])
            least = value - 1e-12 * abs(value) - _ROUNDING * np.abs(rows[1]) @ (1 + np.abs(predictors))
            residual = scatter(columns, loadings, rows[1].copy(), self.size) - effects
            step = curvature.solve(residual)
            rounding = _ROUNDING * np.abs(rows[1]).sum()  # Of the residual, whose terms cancel.
            if np.abs(step).max() < _SMALLEST_STEP or abs(step @ residual) < rounding**2:
                self.start = effects
                return Mode(fixed, loadings, effects, rows, curvature, residual)
        return None

    def integrate(self, mode: Mode) -> tuple[float, Floats, Floats, Floats, Floats]:
        """Give the value, and its partial derivatives with respect to the fixed predictor, A, the mode and H.

        That with respect to H is given as its product with each row of A.
        """
        value = mode.rows[0].sum() - (mode.effects @ mode.effects + mode.curvature.log_determinant) / 2
        by_loadings = mode.rows[1][:, None] * mode.effects[self.nesting.columns]
        return float(value), mode.rows[1], by_loadings, mode.residual, mode.curvature.solve_by_row(mode.loadings) / -2

    def __call__(self, coefficients: Floats) -> tuple[float, Floats]:
        """Give the marginal log-likelihood and its gradient."""
        with np.errstate(all="ignore"):
            if (mode := self.mode(coefficients)) is None:
                return -np.inf, np.zeros(len(coefficients))
            value, by_fixed, by_loadings, by_mode, by_curvature = self.integrate(mode)
            _, first, second, third = mode.rows
            columns = self.nesting.columns
            # H depends on each predictor through W, and the mode moves to keep its own gradient at zero.
            through_weights = -third * np.einsum("nk,nk->n", by_curvature, mode.loadings)
            moves = mode.curvature.solve(by_mode + scatter(columns, mode.loadings, through_weights, self.size))
            indirect = through_weights + second * gather(columns, mode.loadings, moves)
            by_loadings += indirect[:, None] * mode.effects[columns] + first[:, None] * moves[columns]
            by_loadings -= 2 * second[:, None] * by_curvature
            gradient = self.loglik.design.gradient((by_fixed + indirect)[None], len(coefficients))
            gradient[self.positions] = np.einsum("pjk,jk->p", self.directions, self.matrix.T @ by_loadings)
        return value + float(moves @ mode.residual), gradient  # The last term finishes the search for the mode.

    def to_effects(self, coefficients: Floats, spherical: Floats) -> Floats:
        """Turn u, on the last axis, into the group effects Fu."""
        effects = np.empty_like(spherical)
        for c in self.covariances:
            at = c.effects - self.first_effect
            effects[..., at] = spherical[..., at] @ c.factor(coefficients[c.positions, None])[..., 0].T
        return effects

    def variances(self, mode: Mode, factor: Floats) -> Floats:
        """Give the conditional variance of each entry of ``factor`` times a row's u."""
        variances = np.ones(self.size)
        for columns, combination in zip(self.nesting.columns.T, factor, strict=True):
            variances[columns] = mode.curvature.solve_by_row(np.tile(combination, (len(columns), 1))) @ combination
        return variances

    def response_to(self, mode: Mode, change: Floats, noise: np.random.Generator | None = None) -> Floats:
        """Give the mode's first-order move when the coefficients change, plus with ``noise`` a draw of N(0, H⁻¹)."""
        columns = self.loglik.design.predictors[0]
        pull = mode.rows[2] * (columns(change) - columns.offset)
        own = 0.0 * mode.effects
        if noise is not None:
            pull = pull + np.sqrt(-mode.rows[2]) * noise.normal(size=len(pull))
            own = noise.normal(size=self.size)
        return mode.curvature.solve(scatter(self.nesting.columns, mode.loadings, pull, self.size) + own)
