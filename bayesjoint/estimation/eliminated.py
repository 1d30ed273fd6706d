"""The smoothing criteria where terms of many levels are eliminated.

At given smoothing parameters of those terms, a criterion is a constant plus that of a small dense `WorkingModel`, whose
derivatives are exact. Derivatives with respect to the eliminated terms' own parameters come from differences.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.smoothing import Criterion, WorkingModel
from bayesjoint.numerics.linear_algebra import reflected
from bayesjoint.numerics.sparse.bordered import Bordered
from bayesjoint.numerics.sparse.elimination import Elimination, reflected_by_parts
from bayesjoint.numerics.sparse.inverse import Inverse

_STEP = 3e-3
#: Of a profile's values, each of which needs a factorization, one in so many is taken.
_STRIDE = 5


@dataclass(frozen=True, eq=False)
class EliminatedModel:
    """A `WorkingModel` whose matrices are bordered. They differ only in their corners."""

    information: Bordered
    target: Floats
    precision: Bordered
    shifted: Floats
    penalties: Floats

    @classmethod
    def at(
        cls,
        point: Floats,
        loglik: Derivatives[Bordered],
        penalties: Floats,
        smoothing: Floats,
        prior: Derivatives[Bordered] | None,
    ) -> Self:
        """Expand as `WorkingModel.at` does. The prior is of the dense coefficients."""
        dense = loglik.hessian.sparsity.dense
        penalty = np.diag(smoothing @ penalties[:, dense])
        fixed = reflected(-prior.hessian.corner, penalty - loglik.hessian.corner) if prior else np.zeros_like(penalty)
        information = reflected_by_parts(-loglik.hessian, fixed + penalty)
        target = information @ point + loglik.gradient
        shifted = target + prior.gradient if prior else target.copy()
        shifted[dense] += fixed @ point[dense]
        return cls(information, target, replace(information, corner=information.corner + fixed), shifted, penalties)

    @cached_property
    def _strengths(self) -> Floats:
        """What each smoothing parameter (row) is multiplied by in each eliminated term."""
        return self.penalties[:, [own[0] for own in self.information.sparsity.positions]]

    @cached_property
    def _eliminated(self) -> Integers:
        return np.flatnonzero(self._strengths.any(axis=1))

    @cached_property
    def _level_target(self) -> Floats:
        return self.information.sparsity.level_gradient(self.target)

    @cached_property
    def _reductions(self) -> dict[tuple[Criterion, bytes], tuple[float, WorkingModel]]:
        return {}

    def _reduced(self, criterion: Criterion, log_smoothing: Floats) -> tuple[float, WorkingModel]:
        """Give the constant and the dense model."""
        ridge = np.exp(log_smoothing) @ self._strengths
        if (key := (criterion, ridge.tobytes())) not in self._reductions:
            self._reductions[key] = self._reduce(criterion, ridge)
        return self._reductions[key]

    def _reduce(self, criterion: Criterion, ridge: Floats) -> tuple[float, WorkingModel]:
        sparsity = self.information.sparsity
        data = self.information.data
        border = self.information.border
        parts = Elimination.of(replace(self.precision, ridge=ridge))
        regression = parts.regression
        effects = parts.root.solve(self._level_target)
        residual = self._level_target - data @ effects
        crossed = border.T @ regression
        information = self.information.corner - crossed - crossed.T + regression.T @ (data @ regression)
        target = self.target[sparsity.dense] - effects @ border - residual @ regression
        shifted = self.shifted[sparsity.dense] - self._level_target @ regression
        model = WorkingModel(information, target, parts.schur, shifted, self.penalties[:, sparsity.dense])
        if criterion == "aic":
            return float(effects @ (self._level_target + residual)) / 2 - parts.root.trace(data), model
        prior = sum(len(own) * np.log(each) for own, each in zip(sparsity.positions, ridge, strict=True) if each)
        return float(effects @ self._level_target + prior - parts.root.log_determinant) / 2, model

    def _dense_part(self, criterion: Criterion, log_smoothing: Floats) -> Derivatives[Floats]:
        """Give the criterion, with its derivatives for the dense terms alone."""
        try:
            constant, model = self._reduced(criterion, log_smoothing)
        except LinAlgError:
            return Derivatives.constant(-np.inf, len(log_smoothing))
        found = model.evaluate(criterion, log_smoothing)
        return replace(found, value=found.value + constant)

    def evaluate(self, criterion: Criterion, log_smoothing: Floats) -> Derivatives[Floats]:
        """Give a criterion with its derivatives."""
        centre = self._dense_part(criterion, log_smoothing)
        gradient = centre.gradient.copy()
        hessian = centre.hessian.copy()
        steps = _STEP * np.eye(len(log_smoothing))
        with np.errstate(invalid="ignore"):
            for j in self._eliminated:
                above, below = (self._dense_part(criterion, log_smoothing + step) for step in (steps[j], -steps[j]))
                gradient[j] = (above.value - below.value) / (2 * _STEP)
                hessian[j] = hessian[:, j] = (above.gradient - below.gradient) / (2 * _STEP)
                hessian[j, j] = (above.value - 2 * centre.value + below.value) / _STEP**2
            for j, k in combinations(self._eliminated, 2):
                moves = steps[j] + steps[k], steps[j], steps[k]
                both, first, second = (self._dense_part(criterion, log_smoothing + move).value for move in moves)
                hessian[j, k] = hessian[k, j] = (both - first - second + centre.value) / _STEP**2
        return Derivatives(centre.value, gradient, hessian)

    def profile(self, criterion: Criterion, log_smoothing: Floats, which: int, grid: Floats) -> Floats:
        """Give `WorkingModel.profile`. For an eliminated term it is -∞ but at the first value and a coarse grid."""
        if which not in self._eliminated:
            return self._reduced(criterion, log_smoothing)[1].profile(criterion, log_smoothing, which, grid)
        values = np.full(len(grid), -np.inf)
        point = log_smoothing.copy()
        for node in range(0, len(grid), _STRIDE):
            point[which] = grid[node]
            values[node] = self._dense_part(criterion, point).value
        return values

    def degrees_of_freedom(self, smoothing: Floats) -> Floats:
        """Give each coefficient's."""
        penalty = smoothing @ self.penalties
        inverse = Inverse(self.precision.with_diagonal(penalty), np.ones(len(penalty), dtype=bool))
        edf = 1 - penalty * inverse.diagonal()
        edf[self.precision.sparsity.dense] -= np.vecdot(self.precision.corner - self.information.corner, inverse.corner)
        return np.asarray(edf)
