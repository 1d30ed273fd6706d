"""Choosing many smoothing parameters at once, by criteria on the quadratic approximation to the log-likelihood."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np
from scipy.linalg import LinAlgError

from bayesjoint.arrays import Floats
from bayesjoint.estimation.objective import Derivatives, Objective, remembering
from bayesjoint.estimation.trust_region import maximize
from bayesjoint.numerics.linear_algebra import forced_inverse, inverse_and_log_determinant, reflected
from bayesjoint.numerics.sparse.bordered import Matrix

type Criterion = Literal["aic", "reml"]

_GRID_STEP = 0.5
#: Shares of a term's greatest information: the least that the first search covers, and what is only rounding error.
_WELL_DETERMINED = 1e-9
_ROUNDING = 1e-28
#: Below this λ a curve swings further than any ordinary effect, which it does between outlying rows.
_SWINGING = 0.05
#: The ratio of one λ to the next, where each needs a fit of its own.
_RATIO = 100.0


class Criteria(Protocol):
    """What a search needs of a `WorkingModel`."""

    def evaluate(self, criterion: Criterion, log_smoothing: Floats) -> Derivatives[Floats]: ...
    def profile(self, criterion: Criterion, log_smoothing: Floats, which: int, grid: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The approximation at the current coefficients, whose first two fields are I and z.

    With information I, gradient g and penalty S, put z = Iβ + g and P = (I + S)⁻¹. The penalized maximum is
    then t = Pz. Both criteria are written as log-likelihoods, to be maximized over ρ = log λ.
    """

    information: Floats
    target: Floats
    #: The same two with the quadratic approximation of any fixed priors added.
    precision: Floats
    shifted: Floats
    #: Each penalty's (row) diagonal.
    penalties: Floats
    #: The variance M of the gradient, where a sampling design makes that differ from I, and their ratio.
    variance: Floats | None = None
    design_effect: float = 1.0

    @classmethod
    def at(
        cls,
        point: Floats,
        loglik: Derivatives[Floats],
        penalties: Floats,
        smoothing: Floats,
        prior: Derivatives[Floats] | None = None,
    ) -> Self:
        """Expand the log-likelihood and any log prior about a point, with their negative curvature reflected."""
        penalty = np.diag(smoothing @ penalties)
        fixed = reflected(-prior.hessian, penalty - loglik.hessian) if prior else np.zeros_like(penalty)
        information = reflected(-loglik.hessian, fixed + penalty)
        target = information @ point + loglik.gradient
        shifted = target + fixed @ point + prior.gradient if prior else target
        return cls(information, target, information + fixed, shifted, penalties)

    def under_design(self, variance: Floats, smoothing: Floats) -> Self:
        """Have AIC count tr(PM) degrees of freedom, and REML divide the log-likelihood by the design effect."""
        inverse = forced_inverse(self.precision + np.diag(smoothing @ self.penalties))
        effect = np.vdot(inverse, variance) / np.vdot(inverse, self.information)
        return replace(self, variance=variance, design_effect=float(effect)) if effect > 0 else self

    def degrees_of_freedom(self, smoothing: Floats) -> Floats:
        """Give each coefficient's."""
        penalty = smoothing @ self.penalties
        inverse = forced_inverse(self.precision + np.diag(penalty))
        return np.asarray(1 - np.vecdot(self.precision - self.information, inverse) - penalty * inverse.diagonal())

    @property
    def _variance(self) -> Floats:
        return self.information if self.variance is None else self.variance

    def _solve(self, log_smoothing: Floats) -> tuple[Floats, Floats, float, Floats]:
        scaled = np.exp(log_smoothing)[:, None] * self.penalties
        inverse, log_determinant = inverse_and_log_determinant(self.precision + np.diag(scaled.sum(axis=0)))
        return scaled, inverse, log_determinant, inverse @ self.shifted

    def evaluate(self, criterion: Criterion, log_smoothing: Floats) -> Derivatives[Floats]:
        """Give a criterion with its derivatives."""
        try:
            return self._aic(log_smoothing) if criterion == "aic" else self._reml(log_smoothing)
        except LinAlgError:
            return Derivatives.constant(-np.inf, len(log_smoothing))

    def _aic(self, log_smoothing: Floats) -> Derivatives[Floats]:
        """Give t'z - t'It/2 - tr(PM): minus half the AIC (Filippou 2017, section 2.3.2)."""
        scaled, inverse, _, fitted = self._solve(log_smoothing)
        influence = inverse @ self._variance
        sandwich = influence @ inverse
        residual = self.target - self.information @ fitted
        moves = -(scaled * fitted) @ inverse  # Row j is dt/dρ_j.
        gradient = moves @ residual + scaled @ np.diag(sandwich)
        mixed = -(scaled * (inverse @ residual)) @ moves.T
        hessian = mixed + mixed.T - moves @ self.information @ moves.T - 2 * scaled @ (inverse * sandwich) @ scaled.T
        value = fitted @ (self.target + residual) / 2 - np.trace(influence)
        return Derivatives(float(value), gradient, hessian + np.diag(gradient))

    def _reml(self, log_smoothing: Floats) -> Derivatives[Floats]:
        """Give (z't - log|I + S| + log|S|₊) / 2, whose stationary point is the Fellner-Schall fixed point."""
        scaled, inverse, log_determinant, fitted = self._solve(log_smoothing)
        diagonal = scaled.sum(axis=0)
        shares = scaled[:, diagonal > 0] / diagonal[diagonal > 0]
        pulls = scaled * fitted
        effect = self.design_effect
        gradient = (shares.sum(axis=1) - pulls @ fitted / effect - scaled @ np.diag(inverse)) / 2
        hessian = pulls @ inverse @ pulls.T / effect + (scaled @ inverse**2 @ scaled.T - shares @ shares.T) / 2
        value = (self.shifted @ fitted / effect - log_determinant + np.log(diagonal[diagonal > 0]).sum()) / 2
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
            return np.asarray((prior - np.log(growth) - shrink * pull**2 / self.design_effect).sum(axis=1) / 2)
        moves = -shrink * pull
        gram = directions.T @ self.information @ directions
        residual = (self.target - self.information @ fitted) @ directions
        spent = np.diag(gram if self.variance is None else directions.T @ self.variance @ directions)
        return np.asarray(moves @ residual - ((moves @ gram) * moves).sum(axis=1) / 2 + shrink @ spent)


@dataclass(frozen=True, eq=False)
class Smoothing:
    """How the smoothing parameters are set."""

    criterion: Criterion
    #: Each one's value, or NaN where the criterion chooses it.
    fixed: Floats
    #: A log density of log λ that joins the criterion.
    log_prior: Objective | None = None
    #: Values from an earlier fit, at which the search begins.
    start: Floats | None = None
    #: Whether the criterion allows for any sampling design. A posterior's own mode does not.
    design_based: bool = True

    @property
    def note(self) -> str:
        """The rule's mention in a summary."""
        return f", smoothness by {self.criterion.upper()}" if np.isnan(self.fixed).any() else ""


class Iterate(Protocol):
    """A fit of the coefficients at given smoothing parameters."""

    @property
    def shift(self) -> float:
        """The squared distance from the previous fit, in standard errors. NaN means that no refit can help."""

    def working_model(self) -> Criteria:
        """Approximate the problem here."""

    def refit(self, smoothing_parameters: Floats) -> Self:
        """Go on from here with other smoothing parameters."""


@dataclass(frozen=True)
class Schedule:
    """How `Search.alternate` proceeds. It ends when a round's `Iterate.shift` is under ``tolerance``."""

    tolerance: float
    most_rounds: int
    undamped_rounds: int
    exploring_rounds: int = 0
    longest_move: float = np.inf


@dataclass(frozen=True, eq=False)
class Search:
    """A search for log λ, between values at which a term is as good as unpenalized and as good as removed."""

    smoothing: Smoothing
    lower: Floats
    middle: Floats
    upper: Floats

    @classmethod
    def within(cls, smoothing: Smoothing, limits: Floats) -> Self:
        """Take each λ's least, moderate and greatest value (rows), unless it is fixed."""
        return cls(smoothing, *np.log(np.where(np.isnan(smoothing.fixed), limits, smoothing.fixed)))

    @classmethod
    def of(cls, smoothing: Smoothing, penalties: Floats, information: Matrix) -> Self:
        """Set the range from how much the data say about each term's coefficients."""
        limits = np.empty((3, len(penalties)))
        for j, penalty in enumerate(penalties):
            halving = _halving_values(penalty, information, _WELL_DETERMINED)
            limits[:, j] = [1e-3 * halving.min(), np.median(halving), 1e6 * halving.max()]
        return cls.within(smoothing, limits)

    @property
    def start(self) -> Floats:
        """The log λ at which the search begins."""
        earlier = self.smoothing.start
        return self.middle if earlier is None else np.clip(np.log(earlier), self.lower, self.upper)

    def restarted(self, values: Floats) -> "Search":
        """Give the search that starts from these λ, with room below any that is under its range."""
        start = np.log(values)
        free = np.isnan(self.smoothing.fixed)
        lower = np.where(free, np.minimum(self.lower, start - np.log(_RATIO)), self.lower)
        return Search(replace(self.smoothing, start=values), lower, np.minimum(self.middle, start), self.upper)

    def alternate[F: Iterate](self, fit: F, schedule: Schedule) -> tuple[F, bool]:
        """Improve the smoothing parameters and refit in turn, from a fit at `start`. Tell whether that settled."""
        log_smoothing = self.start
        previous = np.zeros(len(log_smoothing))
        damping = np.ones(len(log_smoothing))
        for number in range(schedule.most_rounds):
            best = self.improve(fit.working_model(), log_smoothing, explore=number < schedule.exploring_rounds)
            move = best - log_smoothing
            if number >= schedule.undamped_rounds:  # The approximation moves with the fit, and the two can cycle.
                damping[move * previous < 0] /= 2
            previous = move
            log_smoothing = log_smoothing + np.clip(damping * move, -schedule.longest_move, schedule.longest_move)
            fit = fit.refit(np.exp(log_smoothing))
            if fit.shift < schedule.tolerance or np.isnan(fit.shift):
                break
        return fit, bool(fit.shift < schedule.tolerance)

    def improve(self, model: Criteria, log_smoothing: Floats, *, explore: bool) -> Floats:
        """Maximize the criterion: nearby, or with ``explore`` also in its other basins."""
        best, value = self._climb(model, log_smoothing)
        for _ in range(3 if explore and self.smoothing.log_prior is None else 0):
            jumped = self._jump(model, best)
            if np.array_equal(jumped, best):
                break
            candidate, candidate_value = self._climb(model, jumped)
            if not candidate_value > value:
                break
            best = candidate
            value = candidate_value
        return best

    def _climb(self, model: Criteria, start: Floats) -> tuple[Floats, float]:
        @remembering
        def criterion(log_smoothing: Floats) -> Derivatives[Floats]:
            found = model.evaluate(self.smoothing.criterion, log_smoothing)
            if self.smoothing.log_prior:
                found += self.smoothing.log_prior(log_smoothing)
            # The criterion levels off at both ends; a trace of curvature keeps those plateaus from stalling.
            return Derivatives(found.value, found.gradient, found.hessian - 1e-6 * np.eye(len(start)))

        if not criterion(start).finite:
            return start, -np.inf
        found = maximize(criterion, start, self.lower, self.upper, tolerance=1e-7, radius=3.0, most_steps=40)
        return found.point, found.derivatives.value

    def _jump(self, model: Criteria, log_smoothing: Floats) -> Floats:
        """Move each parameter in turn to the best value in its whole range."""
        point = log_smoothing.copy()
        for j in np.flatnonzero(self.lower < self.upper).tolist():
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


def rougher_values(penalty: Floats, information: Matrix, chosen: float) -> Floats:
    """List falling values of λ below the chosen one, if the term's covariate is very unevenly spread.

    The functions that resolve the bulk of such a covariate are so rough, on the scale of its whole range, that only
    a tiny λ lets them in. The criterion is level on the way there, and the approximation at a smoother fit does not
    see that outlying rows lose their weight once they are fitted.
    """
    halving = _halving_values(penalty, information, _ROUNDING)
    if chosen > _SWINGING and np.median(halving) > 1e-6 * halving.max():
        return np.empty(0)
    first = min(chosen, halving.max()) / _RATIO
    last = min(1e-3 * halving.min(), 1e-15 * halving.max())
    return np.exp(np.arange(np.log(first), np.log(last), -np.log(_RATIO)))


def _halving_values(penalty: Floats, information: Matrix, least_share: float) -> Floats:
    """Give the λ that would halve each penalized coefficient, but for those with next to no information."""
    values = np.abs(information.diagonal())[penalty > 0] / penalty[penalty > 0]
    if not values.any():
        return np.array([1e-12])
    return values[values >= least_share * values.max()]
