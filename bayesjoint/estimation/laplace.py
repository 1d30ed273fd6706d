"""The marginal likelihood of a model with group effects by Laplace's method, with its exact gradient.

Each row's group effect is Au with u ~ N(0, I), where A = ZF holds the factors F of the effects' covariances. It is
added to the predictors that the likelihood names.
"""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.nesting import Factored, find_nesting, gather, outer, scatter
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.penalized import Problem
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.secant import Secant, secant_at
from bayesjoint.likelihoods.base import Shifted, plain
from bayesjoint.numerics.jit import compiled
from bayesjoint.numerics.threads import parallel_map, slices
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.transforms.base import Transform, jacobian_of, transformed
from bayesjoint.terms.blocks import Dense, Indexed, cross, taken
from bayesjoint.terms.checks import check_size
from bayesjoint.terms.design import Columns, Design

_MOST_STEPS = 200
_SMALLEST_STEP = 1e-9
#: A step ten times as long ends the search too, if it gains no more than this.
_LEAST_GAIN = 1e-11
#: The relative rounding error of a predictor, with room to spare.
_ROUNDING = 1e-15
#: With fewer rows, threads mostly wait for the GIL.
_FEWEST_IN_PARALLEL = 10_000
_PART_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class GroupedRows(LogLikelihood):
    """Rows with the fixed part of their predictors, and for each bracket their levels and their columns of Z."""

    codes: Sequence[Integers]
    matrices: Sequence[Floats]
    #: The standard deviation of any latent error, beside which group effects attenuate the coefficients.
    latent_scale: float = np.inf
    #: Each row's top-level group's, if they differ. They multiply the marginal log-likelihood, not the rows'.
    survey_weights: Floats | None = None

    def take(self, rows: slice | Integers) -> Self:
        codes = [codes[rows] for codes in self.codes]
        matrices = [taken(matrix, rows) for matrix in self.matrices]
        weights = None if self.survey_weights is None else self.survey_weights[rows]
        return replace(super().take(rows), codes=codes, matrices=matrices, survey_weights=weights)

    def reweighted(self, weights: Floats) -> Self:
        return super().reweighted(weights) if self.survey_weights is None else replace(self, survey_weights=weights)


@dataclass(frozen=True, eq=False)
class Mode:
    """The conditional mode of u, with the rows' log-likelihood derivatives (4, n) and the curvature there."""

    #: The fixed part of the predictors (K, n), and each row's group effect.
    fixed: Floats
    shifts: Floats
    loadings: Floats
    effects: Floats
    rows: Floats
    partials: Floats
    curvature: Factored
    #: What is left of the gradient with respect to u.
    residual: Floats


class Integral(NamedTuple):
    """A value, and its partial derivatives. That with respect to H is given as its product with each row of A."""

    value: float
    by_fixed: Floats
    by_loadings: Floats
    by_mode: Floats
    by_curvature: Floats


def _stable_order(codes: Integers) -> Integers:
    """Sort in the narrowest type, since NumPy takes linear time over short integers."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")


class Laplace:
    """A marginal log-likelihood. Each call starts its search for the mode where the last one ended.

    A refinement overrides `integrate` and `unit_values`, and inherits the gradient's path through the mode.
    """

    name = "Laplace approximation"
    nodes = 1

    def __init__(
        self, loglik: GroupedRows, covariances: Sequence[Covariance], transforms: Sequence[Transform] = ()
    ) -> None:
        self.transforms = transforms
        #: The chance of the condition on which the groups are seen, by which their likelihood is divided.
        self.condition: Laplace | None = None
        if responses := loglik.likelihood.truncated(loglik.response):
            loglik, condition = (replace(loglik, response=response) for response in responses)
            self.condition = Laplace(condition, covariances, transforms)
        counts: Counter[str] = Counter()
        for c in covariances:
            counts[c.group] += c.effects.size
        major = counts.most_common(1)[0][0]
        brackets = sorted(range(len(covariances)), key=lambda b: covariances[b].group != major)
        self._order = _stable_order(loglik.codes[brackets[0]])
        #: The rows in order of the factor with the most effects.
        self.loglik = loglik.take(self._order)
        self.covariances = [covariances[b] for b in brackets]
        self.first_effect = min(int(c.effects.min()) for c in covariances)
        self.size = counts.total()
        self.matrix = np.hstack([self.loglik.matrices[b] for b in brackets])
        columns = np.hstack([taken(covariances[b].effects, self.loglik.codes[b]) for b in brackets])
        columns -= self.first_effect
        self.nesting = find_nesting(columns, sum(len(c.terms) for c in covariances if c.group == major))
        self.single_factor = len(counts) == 1
        largest = int(np.diff(self.nesting.minor_starts).max())
        check_size(f"crossing {major!r} with the other factors", largest, 0, "Use fewer levels or fewer slopes.")
        self.positions = np.concatenate([c.positions for c in self.covariances])
        self.diagonals = np.concatenate([c.positions[np.diag(c.places)] for c in self.covariances])
        pieces = [piece for k in loglik.likelihood.entered for piece in loglik.design.predictors[k].pieces]
        #: The coefficients of the predictors that the effects enter.
        self.beside = np.unique(np.concatenate([np.empty(0, np.intp), *(at for _, at in pieces)]))
        # The block-diagonal factor is linear in the parameters: this is its derivative with respect to each.
        self.directions = np.zeros((len(self.positions), columns.shape[1], columns.shape[1]))
        first = 0
        for c in self.covariances:
            own = slice(first, first + len(c.terms))
            self.directions[:, own, own] = c.factor(1.0 * (c.positions[:, None] == self.positions)).transpose(2, 0, 1)
            first = own.stop
        #: Where the first search for the mode begins.
        self.start = np.zeros(self.size)
        self._last: Mode | None = None
        finite = np.isfinite(loglik.response)
        # Only a wild step gives a row more curvature than this, and H would then lose its identity to rounding.
        self._steepest = max(1e13, 100 * np.abs(loglik.weights * loglik.response).max(initial=0, where=finite))

    def predictors(self, coefficients: Floats) -> Floats:
        """Give the predictors' fixed part."""
        return self.loglik.design(transformed(self.transforms, coefficients))

    def factors(self, coefficients: Floats) -> Floats:
        """Give the block-diagonal F, on the last two axes."""
        return np.asarray(np.einsum("...p,pjk->...jk", coefficients[..., self.positions], self.directions))

    def derivatives(self, fixed: Floats, shifts: Floats) -> Shifted:
        """Give the rows' weighted log-likelihood and its derivatives, at one group effect for each."""
        found = self.loglik.likelihood.shifted(fixed, self.loglik.response, self.loglik.weights, shifts[:, None])
        return Shifted(plain(found.along[..., 0]), found.partials[..., 0])

    def mode(self, coefficients: Floats) -> Mode | None:
        """Find the mode by Newton's method, halving any step that leads down. None if it overflows."""
        fixed = self.predictors(coefficients)
        loadings = self.matrix @ self.factors(coefficients)
        columns = self.nesting.columns
        effects = np.zeros(self.size)
        magnitudes = 1 + np.abs(fixed[self.loglik.likelihood.entered[0]])
        least = -np.inf
        step = self._predicted(fixed, loadings)  # Halving this first step falls back towards zero.
        for _ in range(_MOST_STEPS):
            trial = effects + step
            shifts = gather(columns, loadings, trial)
            rows, partials = self.derivatives(fixed, shifts)
            value = rows[0].sum() - trial @ trial / 2
            if not (np.isfinite(value) and value >= least and rows[2].min() > -self._steepest):
                step = step / 2
                if not np.abs(step).max() > _SMALLEST_STEP:
                    break
                continue
            effects = trial
            curvature = Factored.of(self.nesting, loadings, -rows[2])
            roundings = _ROUNDING * np.abs(rows[1])
            least = value - 1e-12 * abs(value) - roundings @ (magnitudes + np.abs(shifts))
            residual = scatter(columns, loadings, rows[1], self.size) - effects
            step = curvature.solve(residual)
            if rows[2].max() > 0 and not (np.isfinite(curvature.log_determinants).all() and step @ residual >= 0):
                # Extra zeros can make H indefinite. Without the rows that curve up, the step still leads uphill.
                step = Factored.of(self.nesting, loadings, np.maximum(-rows[2], 0)).solve(residual)
                continue
            rounding = roundings.sum()  # Of the residual, whose terms cancel.
            gain = abs(step @ residual)
            if np.abs(step).max() < _SMALLEST_STEP * (10 if gain < _LEAST_GAIN else 1) or gain < rounding**2:
                self._last = Mode(fixed, shifts, loadings, effects, rows, partials, curvature, residual)
                return self._last
        return None

    def _predicted(self, fixed: Floats, loadings: Floats) -> Floats:
        """Move the last mode to first order, which for a step of a difference quotient ends the search."""
        if (last := self._last) is None:
            return self.start
        columns = self.nesting.columns
        slopes = last.rows[1] + last.rows[2] * (gather(columns, loadings, last.effects) - last.shifts)
        slopes += np.einsum("kn,kn->n", last.partials[1], fixed - last.fixed)
        return last.effects + last.curvature.solve(scatter(columns, loadings, slopes, self.size) - last.effects)

    def require_mode(self, coefficients: Floats) -> Mode:
        """Find the mode at a fit's estimates."""
        if (mode := self.mode(coefficients)) is None:
            raise InputError("the group effects cannot be found at these estimates. See the fit's problems.")
        return mode

    def integrate(self, mode: Mode) -> Integral:
        """Approximate the integral around a mode."""
        value = mode.rows[0].sum() - (mode.effects @ mode.effects + mode.curvature.log_determinants.sum()) / 2
        by_loadings = outer(self.nesting.columns, mode.rows[1], mode.effects)
        by_curvature = mode.curvature.solve_by_row(mode.loadings)
        by_curvature *= -0.5
        return Integral(float(value), mode.partials[0], by_loadings, mode.residual, by_curvature)

    def unit_values(self, mode: Mode) -> Floats:
        """Give each cluster's part of the value."""
        clusters = self.nesting.row_clusters
        owners = np.zeros(self.size, np.intp)  # An effect without rows is zero, so any cluster can have it.
        owners[self.nesting.columns] = clusters[:, None]
        penalties = np.bincount(owners, mode.effects**2) + mode.curvature.log_determinants
        return np.bincount(clusters, mode.rows[0]) - penalties / 2

    def _by_row(self, mode: Mode) -> tuple[float, Floats, Floats]:
        """Give the value, and its total derivatives with respect to the fixed predictors and to A."""
        value, by_fixed, by_loadings, by_mode, by_curvature = self.integrate(mode)
        columns = self.nesting.columns
        # H depends on each predictor through W, and the mode moves to keep its own gradient at zero.
        by_second, pull = _through_curvature(columns, mode.loadings, mode.rows, plain(by_curvature), by_mode.copy())
        moves = mode.curvature.solve(pull)
        by_first = gather(columns, mode.loadings, moves)
        by_fixed = by_fixed + mode.partials[1] * by_first + mode.partials[2] * by_second
        by_loadings = plain(by_loadings)
        _through_mode(columns, mode.rows, mode.effects, moves, by_first, by_second, plain(by_curvature), by_loadings)
        return value + float(moves @ mode.residual), by_fixed, by_loadings  # That finishes the search for the mode.

    def __call__(self, coefficients: Floats) -> tuple[float, Floats]:
        """Give the marginal log-likelihood and its gradient."""
        values, gradients = zip(
            *parallel_map(lambda part: part._score(coefficients), self.parts or [self]), strict=True
        )
        return sum(values), np.sum(gradients, axis=0)

    def _score(self, coefficients: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            if (mode := self.mode(coefficients)) is None:
                return -np.inf, np.zeros(len(coefficients))
            value, by_fixed, by_loadings = self._by_row(mode)
            if (weights := self.loglik.survey_weights) is not None:
                value = float(self._unit_weights @ self.unit_values(mode))
                by_fixed = by_fixed * weights
                by_loadings = by_loadings * weights[:, None]
            gradient = self.loglik.design.gradient(by_fixed, len(coefficients))
            gradient[self.positions] = np.einsum("pjk,jk->p", self.directions, self.matrix.T @ by_loadings)
            if self.transforms:
                gradient = gradient @ jacobian_of(self.transforms, coefficients)
        if self.condition is None:
            return value, gradient
        chance, slopes = self.condition._score(coefficients)
        return (value - chance, gradient - slopes) if np.isfinite(chance) else (-np.inf, slopes)

    def gradients(self, points: Floats) -> Floats:
        """Give the gradient at several points (rows) near the last one, on all cores if the rows are many."""
        apply = parallel_map if len(self.matrix) >= _FEWEST_IN_PARALLEL else map
        parts = self.parts or [self]
        found = apply(lambda job: job[0]._branch()._score(job[1])[1], product(parts, points))
        return np.asarray(np.reshape(list(found), (len(parts), *points.shape)).sum(axis=0))

    @cached_property
    def parts(self) -> Sequence["Laplace"]:
        """The likelihoods of sets of clusters that fit in cache, if there are several. Their sum is this one."""
        clusters = self.nesting.row_clusters
        ends = np.bincount(clusters).cumsum()
        labels = ((ends - 1) * len(slices(len(clusters), _PART_ROWS)) // ends[-1])[clusters]
        if not np.ptp(labels):
            return []
        members = np.split(_stable_order(labels), np.bincount(labels).cumsum()[:-1])
        return [self._part(rows) for rows in members if len(rows)]

    def _part(self, rows: Integers) -> Self:
        """Keep some whole clusters, and number their effects anew."""
        part = copy.copy(self)
        part.loglik = self.loglik.take(rows)
        part.matrix = taken(self.matrix, rows)
        columns, used = pd.factorize(taken(self.nesting.columns, rows).ravel())
        part.nesting = find_nesting(columns.reshape(len(rows), -1), self.nesting.width)
        part.size = len(used)
        part.start = self.start[used]
        part._last = None
        part.condition = self.condition and self.condition._part(rows)
        part.parts = []
        return part

    def _branch(self) -> Self:
        """Give a copy whose searches leave this one's last mode as it is."""
        other = copy.copy(self)
        other.condition = self.condition and self.condition._branch()
        return other

    @property
    def has_joint_density(self) -> bool:
        """Whether this is the integral of some model of the effects, which a sampler could then draw."""
        return self.loglik.survey_weights is None and self.condition is None

    def under(self, precision: Floats) -> Self:
        """Take on the curvature of the coefficients' penalties and priors, which only REML needs."""
        return self

    def secant(self, point: Floats, last: Estimate | None) -> Secant:
        """Give this as an objective with a Hessian, which is taken at a point."""
        return secant_at(self, point, last, self.gradients)

    def posed(self, problem: Problem) -> Problem:
        """Add what the search should know of this likelihood."""
        return problem

    def concluded(self, estimate: Estimate, problem: Problem) -> Estimate:
        """Add what this likelihood knows of its maximum."""
        return replace(estimate, method=self.name, nodes=self.nodes)

    @property
    def units(self) -> Integers:
        """Each row's cluster, in the rows' own order."""
        return self.nesting.row_clusters[np.argsort(self._order)]

    @property
    def _unit_weights(self) -> Floats:
        clusters = self.nesting.row_clusters
        weights = np.ones(clusters.max() + 1)
        if self.loglik.survey_weights is not None:
            weights[clusters] = self.loglik.survey_weights
        return weights

    def scores(self, coefficients: Floats) -> UnitScores:
        """Give the value and score of each cluster: a top-level group, or all that crossed factors connect."""
        with np.errstate(all="ignore"):
            mode = self.require_mode(coefficients)
            values = self.unit_values(mode)
            _, by_fixed, by_loadings = self._by_row(mode)
        by_entries = np.einsum("pjk,nj,nk->np", self.directions, self.matrix, by_loadings, order="C")
        ones = np.ones(len(by_entries))
        design = Design([*self.loglik.design.predictors, Columns(((Dense(by_entries), self.positions),), 0 * ones)])
        rows = np.argsort(self._order)
        slopes = np.vstack([by_fixed, ones]).take(rows, axis=1)
        jacobian = jacobian_of(self.transforms, coefficients)
        found = UnitScores(values, self._unit_weights, self.units, design.take(rows), slopes, jacobian)
        return found if self.condition is None else found.less(self.condition.scores(coefficients))

    def within_groups(self, coefficients: Floats) -> Floats:
        """Scale up population-level coefficients to about those within groups of these variances."""
        factor = np.sqrt(1 + (coefficients.T[self.positions] ** 2).sum(axis=0) / self.loglik.latent_scale**2)
        scaled = coefficients.copy()
        scaled.T[self.beside] *= factor
        for transform in self.transforms:
            if np.isin(at := transform.positions, self.beside).all():
                scaled.T[at] = transform.scaled(coefficients.T[at], factor)
        return scaled

    def crossed(self, loadings: Floats, weights: Floats, columns: Columns) -> Floats:
        """Give A'WX, with a row for each effect and a column for each coefficient."""
        total = np.zeros((self.size, self.first_effect))
        for index, loading in zip(self.nesting.columns.T.copy(), loadings.T.copy(), strict=True):
            for block, positions in columns.pieces:
                total[:, positions] += cross(Indexed(None, self.size, index, loading), weights, block)
        return total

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
        """Give the mode's first-order move for a change of the `transformed` vector. ``noise`` adds N(0, H⁻¹)."""
        predictors = zip(mode.partials[1], self.loglik.design.predictors, strict=True)
        pull = reduce(add, (slope * (columns(change) - columns.offset) for slope, columns in predictors))
        own = 0.0 * mode.effects
        if noise is not None and mode.rows[2].max() > 0:  # H is then no sum of squares, whose terms could be drawn.
            return self.response_to(mode, change) + mode.curvature.draw(noise.normal(size=self.size))
        if noise is not None:
            pull = pull + np.sqrt(-mode.rows[2]) * noise.normal(size=len(pull))
            own = noise.normal(size=self.size)
        return mode.curvature.solve(scatter(self.nesting.columns, mode.loadings, pull, self.size) + own)


@compiled
def _through_curvature(
    columns: Integers, loadings: Floats, rows: Floats, by_curvature: Floats, by_mode: Floats
) -> tuple[Floats, Floats]:
    """Give the derivative with respect to each row's second derivative, and add its part of that for the mode."""
    by_second = np.zeros(len(columns))
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            by_second[n] -= by_curvature[n, k] * loadings[n, k]
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            by_mode[np.uintp(columns[n, k])] += loadings[n, k] * rows[3, n] * by_second[n]
    return by_second, by_mode


@compiled
def _through_mode(
    columns: Integers,
    rows: Floats,
    effects: Floats,
    moves: Floats,
    by_first: Floats,
    by_second: Floats,
    by_curvature: Floats,
    by_loadings: Floats,
) -> None:
    """Add to the derivative with respect to A what comes through the mode and through H."""
    for k in range(columns.shape[1]):
        for n in range(len(columns)):
            at = np.uintp(columns[n, k])
            by_shift = rows[2, n] * by_first[n] + rows[3, n] * by_second[n]
            by_loadings[n, k] += by_shift * effects[at] + rows[1, n] * moves[at] - 2 * rows[2, n] * by_curvature[n, k]
