"""Parameters whose estimate may lie at infinity, where the model is simpler: no overdispersion, no extra zeros."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from bayesjoint.arrays import Floats, Integers, Mask, Numbers
from bayesjoint.estimation.penalized import Problem
from bayesjoint.parameters.transforms.base import Reparametrization
from bayesjoint.specifications.margins import NullModel
from bayesjoint.specifications.multilevel.equations import Equations
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

#: At its bound, a parameter leaves the whole log-likelihood about this far from its limit.
_REMAINDER = 1e-4
#: A predictor this near to the bound has reached the limit.
_NEAR = np.log(100)


@dataclass(frozen=True, eq=False)
class Limit:
    """An equation whose predictor, times ``sign``, need not grow beyond ``bound``."""

    equation: str
    layout: Layout
    columns: Columns
    sign: float
    bound: float
    #: What the parameter is at its limit, and what that means.
    state: str
    meaning: str

    def bounding(self, problem: Problem) -> Problem:
        """Bound the intercept, so that a search towards the limit ends."""
        if (self.equation, INTERCEPT) not in self.layout.owners:
            return problem
        ends = np.array([problem.lower, problem.upper])
        level = self.sign * self.bound - self.layout.predictors[self.equation].mean_offset
        ends[int(self.sign > 0), self.layout.owners.index((self.equation, INTERCEPT))] = level
        return replace(problem, lower=ends[0], upper=ends[1])

    def reached(self, coefficients: Floats) -> Mask:
        """Mark the rows that are at the limit."""
        return np.asarray(self.sign * self.columns(coefficients) > self.bound - _NEAR)

    @property
    def _unpenalized(self) -> Integers:
        at = self.layout.positions[self.equation]
        return at[~self.layout.penalties[:, at].any(axis=0)]

    def directions(self, coefficients: Floats) -> Floats:
        """Give the changes (rows) of the unpenalized coefficients that move only such rows. Nothing else fixes them."""
        reached = self.reached(coefficients)
        units = np.eye(len(self.layout))[self._unpenalized]
        if not reached.any():
            return units[:0]
        gram = Design([self.columns]).hessian((~reached[None, None]).astype(float), len(self.layout))
        values, vectors = np.linalg.eigh(units @ gram @ units.T)
        return np.asarray(vectors[:, values < 1e-10 * len(reached)].T @ units)

    def held(self, coefficients: Floats) -> Integers:
        """Choose a coefficient to hold for each of the `directions`."""
        directions = self.directions(coefficients)
        return np.asarray(qr(directions, pivoting=True)[2][: len(directions)] if len(directions) else [], np.intp)

    def normalizing(self, coefficients: Floats) -> Reparametrization:
        """Give coordinates for draws around an estimate, from which the likelihood falls steeply away from the limit.

        Near the limit it is quadratic in exp(-sign · predictor), so plain draws would put the chance of an extra zero,
        say, far higher than the data allow. The coordinates are the predictor's changes in its most extreme rows.
        """
        at = self._unpenalized
        matrix = (self.columns(np.eye(len(self.layout))[at]) - self.columns.offset).T
        away = -self.sign * matrix[qr(matrix.T, mode="r", pivoting=True)[1][: len(at)]]
        centre = coefficients[at, None]

        def forward(values: Numbers) -> Numbers:
            changes = away @ (values - centre)
            return np.asarray(np.where(changes.real > 0, np.sinh(changes), changes))

        def backward(values: Floats) -> Floats:
            return np.asarray(centre + np.linalg.solve(away, np.where(values > 0, np.arcsinh(values), values)))

        return Reparametrization(at, forward, backward)

    def note(self, coefficients: Floats) -> str:
        """Say that the limit is reached, if it is."""
        if not len(self.directions(coefficients)):
            return ""
        if (reached := self.reached(coefficients)).all():
            return f"{self.state}: {self.meaning}"
        return f"{self.state} in {reached.sum():,} of the {len(reached):,} rows"


def find_limits(equations: Equations, null: NullModel, layout: Layout, design: Design, size: float) -> Iterator[Limit]:
    """List a model's limits, for a sample of this size."""
    margin = equations.margin
    family = margin.family
    columns = dict(zip(equations.formulas, design.predictors, strict=False))
    if margin.dispersion and family.at_limit:
        bound = family.largest_second(null.mean) + np.log(size)
        state = f"the {family.dispersion} is infinite"
        yield Limit(margin.dispersion, layout, columns[margin.dispersion], 1.0, bound, state, family.at_limit)
    if name := equations.zeros:
        meaning = "the family has enough zeros of its own. Leave out zero_inflation"
        yield Limit(name, layout, columns[name], -1.0, np.log(size / _REMAINDER), "there are no extra zeros", meaning)
