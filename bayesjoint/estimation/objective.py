"""Functions of the coefficient vector, with their gradients and Hessians."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.partitions import PartitionedRows, add_up, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics.complex_step import Analytic, derivatives
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix, congruent, is_finite, with_diagonal
from bayesjoint.numerics.sparse.levels import Sparsity
from bayesjoint.numerics.threads import parallel_map, serial_blas, slices
from bayesjoint.terms.blocks import taken
from bayesjoint.terms.design import Design
from bayesjoint.terms.packed import Packed

PART_ROWS = 16_384
#: A part has at least so many rows for each eliminated level, as it returns sums for all of them.
_ROWS_A_LEVEL = 8


@dataclass(frozen=True, eq=False)
class Derivatives[M: Matrix]:
    """A value with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: M

    @staticmethod
    def constant(value: float, size: int) -> "Derivatives[Floats]":
        """Make a value that does not depend on the coefficients. Its Hessian takes no memory."""
        return Derivatives(value, np.zeros(size), np.broadcast_to(0.0, (size, size)))

    def __add__(self, other: "Derivatives[Any]") -> "Derivatives[Any]":
        if not np.isfinite(value := self.value + other.value):
            return self.constant(value, len(self.gradient))
        return Derivatives(value, self.gradient + other.gradient, self.hessian + other.hessian)

    def penalized(self, diagonal: Floats, point: Floats) -> "Derivatives[Any]":
        """Subtract half of a diagonal quadratic form."""
        if not np.isfinite(self.value):
            return self
        pull = diagonal * point
        value = self.value - float(pull @ point) / 2
        return Derivatives(value, self.gradient - pull, with_diagonal(self.hessian, -diagonal))

    @property
    def finite(self) -> bool:
        """Whether all three are finite."""
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and is_finite(self.hessian))


type Objective = Callable[[Floats], Derivatives[Any]]
#: Maps some coefficients to new values, with the first (i, j) and second (i, j, k) derivatives.
type Change = Callable[[Floats], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """Some rows of a model. As an objective, it is their weighted log-likelihood."""

    likelihood: Likelihood
    design: Design
    response: Floats
    weights: Floats

    def __call__(self, coefficients: Floats, sparsity: Sparsity | None = None) -> Derivatives[Any]:
        """Sum over the rows. The Hessian is bordered if there is a ``sparsity``."""
        size = len(coefficients)
        value, gradient, hessian = self.likelihood(self.design(coefficients), self.response, order=2)
        if not np.isfinite(value).all():
            return Derivatives.constant(-np.inf, size)
        with np.errstate(over="ignore", invalid="ignore"):  # The trust region rejects what is not finite.
            if (self.weights != 1).any():
                gradient *= self.weights
                hessian *= self.weights
            curvature = (
                self.design.bordered_hessian(hessian, sparsity) if sparsity else self.design.hessian(hessian, size)
            )
            return Derivatives(float(value @ self.weights), self.design.gradient(gradient, size), curvature)

    @cached_property
    def _packed(self) -> Packed:
        return Packed(self.design)

    def score(self, coefficients: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient alone."""
        value, gradient, _ = self.likelihood(self._packed(coefficients), self.response, order=1)
        return self._packed.totals(value, gradient, self.weights, len(coefficients))

    def scores(self, coefficients: Floats) -> UnitScores:
        """Give each row's value and gradient."""
        value, gradient, _ = self.likelihood(self.design(coefficients), self.response, order=1)
        return UnitScores.of_rows(value, self.weights, self.design, gradient, len(coefficients))

    def take(self, rows: slice | Integers) -> Self:
        """Keep some rows."""
        response = np.ascontiguousarray(taken(self.response, rows, axis=1))
        return replace(self, design=self.design.take(rows), response=response, weights=self.weights[rows])

    def reweighted(self, weights: Floats) -> Self:
        """Give the rows other frequencies."""
        return replace(self, weights=weights)

    def distinct(self) -> Self:
        """Merge the rows that are alike into one, with their total weight."""
        size = 1 + max(int(at.max()) for predictor in self.design.predictors for _, at in predictor.pieces)
        # Rows with different covariates have different predictors under two arbitrary vectors.
        probes = self.design(np.random.default_rng(0).normal(size=(2, size))).reshape(-1, len(self.weights))
        alike = pd.DataFrame(np.vstack([probes, self.response]).T)
        kinds = alike.groupby(list(alike), sort=False, dropna=False).ngroup().to_numpy()
        return self.take(np.unique(kinds, return_index=True)[1]).reweighted(np.bincount(kinds, self.weights))

    def pointwise(self, draws: Floats) -> Floats:
        """Give each row's weighted log-likelihood (columns) under each coefficient vector (rows)."""
        return self.likelihood.under(self.design(draws), self.response) * self.weights

    def parts(self, size: int = PART_ROWS) -> list[Self]:
        """Cut the rows into parts that fit in cache."""
        return [self.take(rows) for rows in slices(len(self.weights), size)]


#: Gives the likelihood of some rows. It must pickle, and be small, to be sent to where they are.
type Builder = Callable[[FittedRows], LogLikelihood]


def added(*terms: Objective | None) -> Objective:
    """Add up those of some objectives that there are."""
    return lambda coefficients: reduce(add, (term(coefficients) for term in terms if term))


def total(parts: Sequence[Objective]) -> Objective:
    """Add objectives up on all cores, always in the same order, so that the result does not depend on those."""
    return lambda coefficients: reduce(add, parallel_map(lambda part: part(coefficients), parts))


def summed(loglik: LogLikelihood, rows: FittedRows, loglik_of: Builder, sparsity: Sparsity | None) -> Objective:
    """Sum ``loglik`` or, where the rows are partitioned, what ``loglik_of`` builds once for each partition.

    Partitions stay on Dask's workers, and Dask rebuilds the designs of a worker that is lost.
    """
    size = max(PART_ROWS, _ROWS_A_LEVEL * sparsity.levels) if sparsity else PART_ROWS
    if not isinstance(rows, PartitionedRows):
        return total([partial(part, sparsity=sparsity) for part in loglik.parts(size)])
    rows.require_cluster("a fit")
    from dask import delayed, persist

    builder = delayed(partial(_build, loglik_of, size, sparsity), traverse=False)  # One key, so that it is sent once.
    built = persist(*(builder(part) for part in rows.parts))
    return lambda coefficients: combine([delayed(_evaluate)(parts, coefficients) for parts in built], _merged)[0]


def _build(loglik_of: Builder, size: int, sparsity: Sparsity | None, rows: FittedRows) -> list[Objective]:
    return [partial(part, sparsity=sparsity) for part in loglik_of(rows).parts(size)] if len(rows) else []


def _evaluate(parts: list[Objective], coefficients: Floats) -> list[Derivatives[Any]]:
    with serial_blas():  # Dask runs a task on each core already.
        return [added(*parts)(coefficients)] if parts else []


def _merged(found: list[list[Derivatives[Any]]]) -> list[Derivatives[Any]]:
    """Add up lists of one or none."""
    return [add_up(chain(*found))] if any(found) else []


def remembering[T](objective: Callable[[Floats], T], *, first: bool = False) -> Callable[[Floats], T]:
    """Spare an objective from being evaluated again at its last point and, if asked, at its ``first``."""
    known: list[tuple[Floats, T]] = []

    def evaluate(coefficients: Floats) -> T:
        for point, found in known:
            if np.array_equal(point, coefficients):
                return found
        known[int(first) :] = [(coefficients.copy(), objective(coefficients))]
        return known[-1][1]

    return evaluate


def reparametrized(objective: Objective, positions: Integers, change: Change) -> Objective:
    """Pass the coefficients at ``positions`` through ``change`` on their way to an objective."""

    def evaluate(coefficients: Floats) -> Derivatives[Any]:
        inner = coefficients.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            inner[positions], first, second = change(coefficients[positions])
            found = objective(inner)
            if not np.isfinite(found.value):
                return found
            gradient = found.gradient.copy()
            hessian = congruent(found.hessian, positions, first, np.tensordot(gradient[positions], second, 1))
            gradient[positions] = gradient[positions] @ first
        return Derivatives(found.value, gradient, hessian)

    return evaluate


def sum_of_terms(terms: Sequence[tuple[Integers, Analytic]], sparsity: Sparsity | None = None) -> Objective:
    """Make an objective from analytic functions of a few coefficients each, such as log priors. None is eliminated."""

    def evaluate(coefficients: Floats) -> Derivatives[Any]:
        value = 0.0
        gradient = np.zeros(len(coefficients))
        hessian = np.zeros((len(sparsity.dense if sparsity else coefficients),) * 2)
        for positions, function in terms:
            with np.errstate(all="ignore"):
                term, first, second = derivatives(function, coefficients[positions])
            value += float(term)
            gradient[positions] += first
            at = sparsity.place[positions] if sparsity else positions
            hessian[np.ix_(at, at)] += (second + second.T) / 2
        return Derivatives(value, gradient, Bordered.of_corner(sparsity, hessian) if sparsity else hessian)

    return evaluate
