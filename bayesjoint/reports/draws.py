"""Estimates and intervals for any function of the coefficients, from draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.numerics.complex_step import Analytic, along
from bayesjoint.numerics.row_functions import COSTLY, RowFunction, row_slices
from bayesjoint.numerics.sparse.inverse import Inverse, unit_columns
from bayesjoint.numerics.sparse.levels import Sparsity
from bayesjoint.numerics.threads import parallel_map, slices
from bayesjoint.reports.linearization import Traced, row_statistics
from bayesjoint.reports.tables import STATISTICS, Estimates, tail_probabilities
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.design import Columns
from bayesjoint.terms.row_covariances import row_covariances

_CHAINS = 4
_LENGTH = 500
_AT_ONCE = 50
_MANY_ROWS = 10_000
_PART_ROWS = 16_384
#: The furthest normal quantile that so many draws place well.
_RESOLVED = 2.6


class Draws(ABC):
    """A distribution of coefficient vectors."""

    @property
    def degrees_of_freedom(self) -> float:
        """Those of a sampling design, for which intervals are widened as a t distribution's are."""
        return np.inf

    @property
    @abstractmethod
    def chains(self) -> Floats:
        """The draws, of shape (chain, draw, coefficient)."""

    @property
    @abstractmethod
    def mode(self) -> Floats | None:
        """The vector at which estimates are taken, or None if they are means over the draws."""

    @property
    def vectors(self) -> Floats:
        """The draws, a row for each."""
        return self.chains.reshape(-1, self.chains.shape[-1])

    @property
    def typical(self) -> Floats:
        """One vector that stands for all."""
        return np.asarray(self.vectors.mean(axis=0)) if self.mode is None else self.mode

    def one_vector(self, rng: np.random.Generator) -> Floats:
        """Give coefficients to simulate from: a fit's estimates, or one posterior draw."""
        return self.vectors[rng.integers(len(self.vectors))] if self.mode is None else self.mode

    def summarize(
        self, function: Callable[[Floats], Floats], level: float | None, noise: Floats | float = 0.0
    ) -> Floats:
        """Give the four statistics along a new first axis; with no ``level``, the estimate alone.

        ``noise`` is added to the draws' values.
        """
        if level is None:
            return function(self.vectors if self.mode is None else self.mode[None]).mean(axis=0)[None]
        values = function(self.vectors) + noise
        estimate = values.mean(axis=0) if self.mode is None else function(self.mode[None])[0]
        with np.errstate(invalid="ignore"):
            spread = values.std(axis=0, ddof=min(1, len(values) - 1))
            return np.stack([estimate, spread, *_interval(values, level, self.degrees_of_freedom)])

    def by_row(self, function: RowFunction, rows: int, level: float | None, width: int = 1) -> Floats:
        """Give statistics (4 or 1, rows, ...), a few rows at a time. Each row has ``width`` values."""
        draws = 1 if level is None and self.mode is not None else len(self.vectors)

        def summarize(part: slice) -> Floats:
            return self.summarize(lambda coefficients: function(coefficients, part), level)

        return np.concatenate(list(parallel_map(summarize, row_slices(rows, draws * width))), axis=1)

    def linear(self, columns: Columns, level: float | None) -> Floats:
        """Give statistics (4 or 1, rows) of a linear function."""
        return self.by_row(lambda coefficients, rows: columns.take(rows)(coefficients), len(columns), level)

    def analytic(self, function: Analytic, level: float) -> Floats:
        """Give the statistics (4, quantities) of an analytic function of coefficients (p, draws)."""
        return self.summarize(lambda coefficients: function(coefficients.T).T, level)

    def table(
        self,
        function: Callable[[Floats], Floats],
        index: pd.Index,
        level: float,
        draws: bool = False,
        noise: Floats | float = 0.0,
    ) -> Estimates:
        """Tabulate a function with values (draws, len(index)), or with ``draws`` label those values."""
        if not draws:
            return pd.DataFrame(self.summarize(function, level, noise).T, index, STATISTICS)
        import xarray as xr

        chains, length = self.chains.shape[:2]
        flat = [", ".join(map(str, entry)) for entry in index] if index.nlevels > 1 else index.to_numpy()
        name = "_".join(map(str, index.names))
        coordinates = {"chain": np.arange(chains), "draw": np.arange(length), name: flat}
        return xr.DataArray(
            (function(self.vectors) + noise).reshape(chains, length, -1), coordinates, list(coordinates)
        )


@dataclass(frozen=True, eq=False)
class StoredDraws(Draws):
    """A posterior sample, or bootstrap refits around a ``centre``."""

    stored: Floats
    centre: Floats | None
    design_degrees: float = np.inf

    @property
    def degrees_of_freedom(self) -> float:
        return self.design_degrees

    @property
    def chains(self) -> Floats:
        return self.stored

    @property
    def mode(self) -> Floats | None:
        return self.centre


@dataclass(frozen=True, eq=False)
class GaussianApproximation(Draws):
    """The normal distribution around a maximum, in the coordinates that suit its model."""

    specification: Specification
    estimate: Estimate

    @property
    def mode(self) -> Floats:
        return self.estimate.coefficients

    @property
    def degrees_of_freedom(self) -> float:
        return self.estimate.degrees_of_freedom

    @cached_property
    def _eliminated(self) -> Sparsity | None:
        covariance = self.estimate.interval_covariance
        return covariance.precision.sparsity if isinstance(covariance, Inverse) else None

    @property
    def standard(self) -> Floats:
        """Normal draws in mirrored pairs with exactly unit covariance, which removes most Monte Carlo error.

        Where there are too many coefficients for that, it holds among those that are not eliminated.
        """
        rng = np.random.default_rng(0)
        half = rng.normal(size=(_CHAINS * _LENGTH // 2, len(self.mode)))
        is_few = 2 * len(self.mode) < len(half)
        matched = self._eliminated.dense if self._eliminated and not is_few else np.arange(len(self.mode))
        if 2 * len(matched) < len(half):
            own = half[:, matched]
            half[:, matched] = np.linalg.solve(np.linalg.cholesky(own.T @ own / (len(half) - 0.5)), own.T).T
        order = rng.permutation(2 * len(half))
        standard = half[order % len(half)]
        standard *= np.where(order < len(half), 1, -1)[:, None]
        standard *= self.estimate.varies
        return np.asarray(standard)

    @cached_property
    def chains(self) -> Floats:
        draws = self._steps()
        transforms = self.specification.normalizing_transforms(self.estimate)
        steps = [draws[:, transform.positions].T for transform in transforms]
        draws += self.mode
        for transform, own in zip(transforms, steps, strict=True):
            at = transform.positions
            moved = transform.forward(self.mode[at, None]) + along(transform.forward, self.mode[at], own)
            # Only a fit that did not converge has draws this far out, where the transform would overflow.
            draws[:, at] = transform.backward(np.clip(moved, -30, 30)).T
        return draws.reshape(_CHAINS, _LENGTH, -1)

    def _steps(self) -> Floats:
        covariance = self.estimate.interval_covariance
        if not isinstance(covariance, Inverse):
            return self.standard @ self.estimate.interval_root.T
        steps = self.standard
        for part in slices(len(steps), _AT_ONCE):  # In place, since they can take gigabytes.
            steps[part] = covariance.draws(steps[part])
        return steps

    def by_row(self, function: RowFunction, rows: int, level: float | None, width: int = 1) -> Floats:
        """Take no draws if a fit to many rows converged, but for the rows in which `row_statistics` does not hold."""
        if level is None or len(self.specification.rows) < _MANY_ROWS or self.estimate.faults.any() or not rows:
            return super().by_row(function, rows, level, width)
        probes = self.mode + np.outer([0, 1e-3], np.random.default_rng(0).normal(size=len(self.mode)))
        quantiles = _quantiles(level, self.degrees_of_freedom)

        def statistics(part: slice) -> Floats:
            traced, estimate = Traced.of(function, part, probes)
            with np.errstate(all="ignore"):
                others = row_statistics(traced, estimate, self.estimate.interval_covariance, quantiles)
            return np.concatenate([estimate[None], others])

        found = np.concatenate(list(parallel_map(statistics, row_slices(rows, COSTLY * width))), axis=1)
        left = np.flatnonzero((np.isnan(found).any(axis=0) & ~np.isnan(found[0])).reshape(rows, -1).any(axis=1))
        if len(left):
            found[:, left] = super().by_row(
                lambda vectors, part: function(vectors, left[part]), len(left), level, width
            )
        return found

    def linear(self, columns: Columns, level: float | None) -> Floats:
        """Give exact statistics: a linear function of a Gaussian needs no draws."""
        estimate = columns(self.mode)
        if level is None:
            return estimate[None]
        parts = map(columns.take, slices(len(columns), _PART_ROWS))
        variances = [row_covariances(part, part, self.estimate.interval_covariance) for part in parts]
        variance = np.where(np.isnan(estimate), np.nan, np.concatenate(variances))
        return normal_statistics(estimate, variance, level, self.degrees_of_freedom)

    def analytic(self, function: Analytic, level: float) -> Floats:
        """Use the delta method. The function may not read penalized terms that were eliminated."""
        read = np.arange(len(self.mode))
        if self._eliminated:
            read = read[self._eliminated.is_dense | ~self.specification.layout.penalties.any(axis=0)]
        slopes = along(function, self.mode, unit_columns(len(self.mode), read))
        variance = np.vecdot(slopes @ self.estimate.interval_covariance[np.ix_(read, read)], slopes)
        return normal_statistics(function(self.mode[:, None])[:, 0], variance, level, self.degrees_of_freedom)


def _quantiles(level: float, degrees_of_freedom: float) -> Floats:
    ends = tail_probabilities(level)
    return np.asarray(ndtri(ends) if np.isinf(degrees_of_freedom) else stdtrit(degrees_of_freedom, ends))


def _interval(values: Floats, level: float, degrees_of_freedom: float) -> Floats:
    """Give the quantiles of some draws that a normal has at the ends of a t interval."""
    # Interpolating next to an infinite draw would give NaN.
    method: Literal["nearest", "linear"] = "nearest" if np.isinf(values).any() else "linear"
    if np.isinf(degrees_of_freedom):
        return np.quantile(values, tail_probabilities(level), axis=0, method=method)
    wanted = _quantiles(level, degrees_of_freedom)[1]
    reached = min(wanted, _RESOLVED)
    ends = np.quantile(values, ndtr([-reached, 0, reached]), axis=0, method=method)
    return np.asarray(ends[::2] if reached == wanted else ends[1] + (ends[::2] - ends[1]) * wanted / reached)


def normal_statistics(estimate: Floats, variance: Floats, level: float, degrees_of_freedom: float = np.inf) -> Floats:
    """Give the estimate, standard error and interval of normal quantities, whose variance may be an estimate."""
    se = np.sqrt(np.maximum(variance, 0))
    return np.stack([estimate, se, *(estimate + np.outer(_quantiles(level, degrees_of_freedom), se))])
