"""Functions of the coefficient vector, with their gradients and Hessians."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.partitions import PartitionedRows, add_up, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics.complex_step import Analytic, derivatives
from bayesjoint.numerics.threads import parallel_map, serial_blas, slices
from bayesjoint.terms.blocks import taken
from bayesjoint.terms.design import Design
from bayesjoint.terms.packed import Packed

PART_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Derivatives:
    """A value with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats

    @classmethod
    def constant(cls, value: float, size: int) -> "Derivatives":
        """Make a value that does not depend on the coefficients."""
        return cls(value, np.zeros(size), np.zeros((size, size)))

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)

    @property
    def finite(self) -> bool:
        """Whether all three are finite."""
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all())


type Objective = Callable[[Floats], Derivatives]
#: Maps some coefficients to new values, with the first (i, j) and second (i, j, k) derivatives.
type Change = Callable[[Floats], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """Some rows of a model. As an objective, it is their weighted log-likelihood."""

    likelihood: Likelihood
    design: Design
    response: Floats
    weights: Floats

    def __call__(self, coefficients: Floats) -> Derivatives:
        """Sum over the rows."""
        size = len(coefficients)
        value, gradient, hessian = self.likelihood(self.design(coefficients), self.response, order=2)
        if not np.isfinite(value).all():
            return Derivatives.constant(-np.inf, size)
        with np.errstate(over="ignore", invalid="ignore"):  # The trust region rejects what is not finite.
            if (self.weights != 1).any():
                gradient *= self.weights
                hessian *= self.weights
            total = float(value @ self.weights)
            return Derivatives(total, self.design.gradient(gradient, size), self.design.hessian(hessian, size))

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


def quadratic_penalty(diagonal: Floats, point: Floats) -> Derivatives:
    """Give minus half of a diagonal quadratic form."""
    pull = diagonal * point
    return Derivatives(float(-pull @ point / 2), -pull, np.diag(-diagonal))


def added(*terms: Objective | None) -> Objective:
    """Add up those of some objectives that there are."""
    return lambda coefficients: reduce(add, (term(coefficients) for term in terms if term))


def total(parts: Sequence[Objective]) -> Objective:
    """Add objectives up on all cores, always in the same order, so that the result does not depend on those."""
    return lambda coefficients: reduce(add, parallel_map(lambda part: part(coefficients), parts))


def summed(loglik: LogLikelihood, rows: FittedRows, loglik_of: Builder) -> Objective:
    """Sum ``loglik`` or, where the rows are partitioned, what ``loglik_of`` builds once for each partition.

    Partitions stay on Dask's workers, and Dask rebuilds the designs of a worker that is lost.
    """
    if not isinstance(rows, PartitionedRows):
        return total(loglik.parts())
    from dask import delayed, persist

    builder = delayed(loglik_of, traverse=False)  # One key, so that it is sent once and not with each partition.
    built = persist(*(delayed(_build)(builder, part) for part in rows.parts))
    return lambda coefficients: combine([delayed(_evaluate)(parts, coefficients) for parts in built], add_up)


def _build(loglik_of: Builder, rows: FittedRows) -> list[LogLikelihood]:
    return loglik_of(rows).parts() if len(rows) else []


def _evaluate(parts: list[LogLikelihood], coefficients: Floats) -> Derivatives:
    with serial_blas():  # Dask runs a task on each core already.
        return sum((part(coefficients) for part in parts), Derivatives.constant(0.0, len(coefficients)))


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

    def evaluate(coefficients: Floats) -> Derivatives:
        inner = coefficients.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            inner[positions], first, second = change(coefficients[positions])
            found = objective(inner)
            gradient = found.gradient.copy()
            hessian = found.hessian.copy()
            hessian[positions] = first.T @ hessian[positions]
            hessian[:, positions] = hessian[:, positions] @ first
            hessian[np.ix_(positions, positions)] += np.tensordot(gradient[positions], second, 1)
            gradient[positions] = gradient[positions] @ first
        return Derivatives(found.value, gradient, hessian)

    return evaluate


def sum_of_terms(terms: Sequence[tuple[Integers, Analytic]]) -> Objective:
    """Make an objective from analytic functions of a few coefficients each, such as log priors."""

    def evaluate(coefficients: Floats) -> Derivatives:
        value = 0.0
        gradient = np.zeros(len(coefficients))
        hessian = np.zeros((len(coefficients),) * 2)
        for positions, function in terms:
            with np.errstate(all="ignore"):
                term, first, second = derivatives(function, coefficients[positions])
            value += float(term)
            gradient[positions] += first
            hessian[np.ix_(positions, positions)] += (second + second.T) / 2
        return Derivatives(value, gradient, hessian)

    return evaluate
