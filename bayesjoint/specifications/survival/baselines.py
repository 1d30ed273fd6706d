"""An equation's baselines: one for each stratum, and what time-varying terms add to them.

The design is linear in the slopes of V curves: one for each stratum, and a difference for each extreme but the first of
each time-varying term. A row's baseline must rise, which such differences alone would not ensure. So a row's slopes are
the mean of positive parts: its stratum's, and for each term those of its extremes, weighted by where the row lies among
them. All parts have one geometric mean, which leaves one way to write each model that rises at all the extremes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, helmert

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.sparse.inverse import CovarianceMatrix
from bayesjoint.parameters.transforms.base import Reparametrization, Transform
from bayesjoint.parameters.transforms.exponential_sums import ExponentialSums
from bayesjoint.parameters.transforms.log_linear import LogLinear
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.blocks import Indexed, cheapest, spread
from bayesjoint.terms.design import Columns
from bayesjoint.terms.factors import level_codes
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.time_varying import VaryingTerm

_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class LogSlopes:
    """The coefficients of some curves' log slopes, as a term of a layout. Each curve's first, their mean, is free."""

    label: str
    call: str
    size: int
    curves: int = 1

    coefficient_labels = None

    @property
    def penalties(self) -> Floats:
        return np.tile(np.arange(self.size) > 0, (int(self.size > 1), self.curves)).astype(float)

    @property
    def penalty_labels(self) -> list[str]:
        return [self.label] * len(self.penalties)


@dataclass(frozen=True, eq=False)
class Baselines:
    """Curves that share one basis."""

    basis: Baseline
    #: The column of the strata, and its levels.
    strata: str | None = None
    levels: Sequence[str] = ()
    varying: Sequence[VaryingTerm] = ()
    #: Where the coefficients (V, size) stand in the model's vector, once they are `placed`.
    positions: Integers = field(default_factory=lambda: np.empty((0, 0), np.intp))

    @property
    def terms(self) -> list[LogSlopes]:
        """The strata's terms, and then the time-varying ones."""
        size = len(self.basis.rotation)
        labels = [f"baseline[{level}]" for level in self.levels] or ["baseline"]
        changes = [LogSlopes(f"varying({term.label})", "varying", size, len(term) - 1) for term in self.varying]
        return [LogSlopes(label, "baseline", size) for label in labels] + changes

    def placed(self, layout: Layout, equation: str) -> Self:
        """Find the coefficients in a layout that has the `terms`."""
        own = [x.positions for x in layout.smooths if isinstance(x.term, LogSlopes) and x.owner == equation]
        return replace(self, positions=np.concatenate(own).reshape(-1, len(self.basis.rotation)))

    @property
    def count(self) -> int:
        """The number of strata."""
        return max(len(self.levels), 1)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """The matrices that give the parts' log slopes from the curves' coefficients, and the curves from the parts."""
        logarithms = block_diag(np.eye(self.count), *(helmert(len(term)).T for term in self.varying))
        logarithms[self.count :, : self.count] = 1 / self.count
        differences = (np.eye(len(term))[1:] - np.eye(len(term))[0] for term in self.varying)
        sums = block_diag(np.eye(self.count), *differences)
        sums[: self.count, np.cumsum([self.count, *map(len, self.varying)])[:-1]] = 1
        return logarithms, sums / (1 + len(self.varying))

    def _part_slopes(self, coefficients: Floats) -> Floats:
        return np.asarray(np.exp(self._parts[0] @ coefficients[:, self.positions] @ self.basis.rotation.T))

    def has_flat_extreme(self, coefficients: Floats) -> bool:
        """Tell whether the baseline has stopped rising at some extreme of the time-varying terms."""
        parts = self._part_slopes(coefficients[None])[0]
        return bool(self.varying) and bool((parts.min(axis=0) < _FLAT * parts.max(axis=0)).any())

    def slopes(self, coefficients: Floats) -> Floats:
        """Give the curves' slopes (draws, V, size) under coefficient vectors (draws, p)."""
        return self._parts[1] @ self._part_slopes(coefficients)

    @property
    def transforms(self) -> list[Transform]:
        """The maps from the coefficients to those slopes."""
        rotation = self.basis.rotation
        strata: list[Transform] = [LogLinear(at, rotation) for at in self.positions[: self.count]]
        if not self.varying:
            return strata
        logarithms, sums = self._parts
        exponents = np.asarray(np.kron(logarithms, rotation), dtype=float)
        mixing = np.asarray(np.kron(sums, np.eye(len(rotation))), dtype=float)
        return [ExponentialSums(self.positions.ravel(), exponents, mixing, strata)]

    def moment_matching(self, mode: Floats, covariance: CovarianceMatrix) -> Reparametrization:
        """Give the map of Gaussian draws after which each part's slopes have their delta-method moments.

        The data fix sums of slopes. Exponentials of plain draws would exceed the fitted slopes on average, and
        push the whole band to one side of the curve.
        """
        at = self.positions.ravel()
        rotation = np.kron(self._parts[0], self.basis.rotation)
        variance = np.diag(rotation @ covariance[np.ix_(at, at)] @ rotation.T)[:, None] + 1e-300
        matched = np.log1p(variance)

        def adjust(draws: Floats) -> Floats:
            steps = rotation @ (draws - mode[at, None]) * np.sqrt(matched / variance) - matched / 2
            return np.asarray(mode[at, None] + np.linalg.pinv(rotation) @ steps)

        return Reparametrization(at, lambda values: values, adjust)

    def multipliers(self, frame: pd.DataFrame, known: Mask | None = None) -> Floats:
        """Give what each row (n, V) takes of each curve. A row that is not ``known`` gets the first curve."""
        if known is not None and not known.all():
            found = spread(self.multipliers(frame[known]), known)
            found[~known, 0] = 1
            return found
        codes = level_codes(frame[self.strata], self.levels) if self.strata else np.zeros(len(frame), np.intp)
        return np.hstack([np.eye(self.count)[codes], *(term.weights(frame) for term in self.varying)])

    def columns(self, table: Floats, index: Integers, multipliers: Floats) -> Columns:
        """Give the design in the slopes, for rows whose basis functions are the rows of a table."""
        scales = [None] if len(self.positions) == 1 else multipliers.T.copy()
        blocks = (cheapest(Indexed(table, len(table), index, scale)) for scale in scales)
        return Columns(tuple(zip(blocks, self.positions, strict=True)), np.zeros(len(index)))
