"""Each independent unit's log-likelihood and score, from which sandwich covariances are made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers
from bayesjoint.terms.blocks import Block, Dense, Indexed, cross
from bayesjoint.terms.design import Columns, Design


@dataclass(frozen=True, eq=False)
class UnitScores:
    """A unit's score is the sum over its rows of slopes · design · jacobian, and is never formed for all at once."""

    #: Each unit's log-likelihood, counted once, and its frequency.
    values: Floats
    weights: Floats
    #: Each row's unit.
    units: Integers
    design: Design
    #: The derivatives (K, n) with respect to each row's predictors.
    slopes: Floats
    #: That of the vector in which the design is linear, with respect to the coefficients.
    jacobian: Floats

    @classmethod
    def of_rows(cls, values: Floats, weights: Floats, design: Design, slopes: Floats, size: int) -> Self:
        """Take each row as a unit."""
        return cls(values, weights, np.arange(len(values)), design, slopes, np.eye(size))

    @classmethod
    def of_matrix(cls, values: Floats, weights: Floats, scores: Floats) -> Self:
        """Take scores that have a row for each unit."""
        design = Design([Columns.side_by_side([Dense(scores)], 0 * values)])
        return cls.of_rows(values, weights, design, np.ones((1, len(values))), scores.shape[1])

    def sums(self, clusters: Integers, weights: Floats | None = None) -> Floats:
        """Give each cluster's (rows) total of its units' scores times weights, by default their frequencies."""
        count = int(clusters.max()) + 1
        by_row = (self.weights if weights is None else weights)[self.units]
        members = Indexed(None, count, clusters[self.units], by_row)
        sums = np.zeros((count, len(self.jacobian)))
        for predictor, slopes in zip(self.design.predictors, self.slopes, strict=True):
            for block, positions in predictor.pieces:
                sums[:, positions] += cross(members, slopes, block)
        return sums @ self.jacobian

    def products(self, weights: Floats) -> Floats:
        """Give Σ w uu' over the units."""
        if len(self.values) < len(self.units):
            scores = self.sums(np.arange(len(self.values)), np.sqrt(weights))
            return scores.T @ scores
        by_row = self.slopes[:, None] * (self.slopes * weights[self.units])
        return self.jacobian.T @ self.design.hessian(by_row, len(self.jacobian)) @ self.jacobian

    def less(self, other: Self) -> Self:
        """Subtract another likelihood of the same units and coefficients."""
        design = Design([*self.design.predictors, *other.design.predictors])
        slopes = np.vstack([self.slopes, -other.slopes])
        return replace(self, values=self.values - other.values, design=design, slopes=slopes)

    def beside(self, blocks: Sequence[Block]) -> Self:
        """Append columns to the scores: what each row adds to its unit's, before that unit's weight."""
        extra = Columns.side_by_side(blocks, np.zeros(len(self.units)))
        width = sum(block.width for block in blocks)
        design = Design([*self.design.predictors, extra.placed(len(self.jacobian) + np.arange(width))])
        slopes = np.vstack([self.slopes, np.ones(len(self.units))])
        return replace(self, design=design, slopes=slopes, jacobian=block_diag(self.jacobian, np.eye(width)))
