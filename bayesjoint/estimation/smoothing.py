"""Choosing many smoothing parameters at once."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError

from bayesjoint.arrays import Floats
from bayesjoint.estimation.criteria import WorkingModel
from bayesjoint.estimation.objective import Derivatives, Objective
from bayesjoint.estimation.trust_region import maximize

_GRID_STEP = 0.5


@dataclass(frozen=True, eq=False)
class Smoothing:
    """How the smoothing parameters are set.

    Attributes
    ----------
    fixed : ndarray
        Each one's value, or NaN where the criterion chooses it.
    log_prior : callable or None
        A log density of log λ that joins the criterion.
    """

    criterion: str
    fixed: Floats
    log_prior: Objective | None = None
    #: Values from an earlier fit, at which the search begins.
    start: Floats | None = None

    @property
    def note(self) -> str:
        """The rule's mention in a summary."""
        return f", smoothness by {self.criterion.upper()}" if np.isnan(self.fixed).any() else ""


@dataclass(frozen=True, eq=False)
class Search:
    """A search for log λ, between values at which a term is as good as unpenalized and as good as removed."""

    smoothing: Smoothing
    lower: Floats
    middle: Floats
    upper: Floats

    @classmethod
    def of(cls, smoothing: Smoothing, penalties: Floats, information: Floats) -> "Search":
        """Set the range from how much the data say about each term's coefficients."""
        limits = np.empty((3, len(penalties)))
        for j, penalty in enumerate(penalties):
            ratios = np.abs(np.diag(information))[penalty > 0] / penalty[penalty > 0] + 1e-12
            ratios = ratios[ratios >= 1e-9 * ratios.max()]
            limits[:, j] = np.log([1e-3 * ratios.min(), np.median(ratios), 1e6 * ratios.max()])
        return cls(smoothing, *np.where(np.isnan(smoothing.fixed), limits, np.log(smoothing.fixed)))

    def improve(self, model: WorkingModel, log_smoothing: Floats, *, explore: bool) -> Floats:
        """Maximize the criterion: nearby, or with ``explore`` also in its other basins."""
        best, value = self._climb(model, log_smoothing)
        for _ in range(3 if explore else 0):
            jumped = self._jump(model, best)
            if np.array_equal(jumped, best):
                break
            candidate, candidate_value = self._climb(model, jumped)
            if not candidate_value > value:
                break
            best, value = candidate, candidate_value
        return best

    def _climb(self, model: WorkingModel, start: Floats) -> tuple[Floats, float]:
        def criterion(log_smoothing: Floats) -> Derivatives:
            found = model.evaluate(self.smoothing.criterion, log_smoothing)
            if self.smoothing.log_prior:
                found += self.smoothing.log_prior(log_smoothing)
            # The criterion levels off at both ends; a trace of curvature keeps those plateaus from stalling.
            return Derivatives(found.value, found.gradient, found.hessian - 1e-6 * np.eye(len(start)))

        if not (first := criterion(start)).finite:
            return start, -np.inf
        objective = lambda point: first if np.array_equal(point, start) else criterion(point)  # noqa: E731
        found = maximize(objective, start, self.lower, self.upper, tolerance=1e-7, radius=3.0, most_steps=40)
        return found.point, found.derivatives.value

    def _jump(self, model: WorkingModel, log_smoothing: Floats) -> Floats:
        """Move each parameter in turn to the best value in its whole range."""
        point = log_smoothing.copy()
        for j in np.flatnonzero(self.lower < self.upper).tolist() if self.smoothing.log_prior is None else ():
            steps = int((self.upper[j] - self.lower[j]) / _GRID_STEP)
            grid = np.r_[point[j], np.linspace(self.lower[j], self.upper[j], steps)]
            base = np.where(np.arange(len(point)) == j, self.middle, point)
            try:
                with np.errstate(all="ignore"):
                    values = np.nan_to_num(model.profile(self.smoothing.criterion, base, j, grid), nan=-np.inf)
            except LinAlgError:
                continue
            if values.max() > values[0] + 1e-8:
                point[j] = grid[values.argmax()]
        return point
