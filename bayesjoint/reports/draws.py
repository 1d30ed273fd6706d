"""Estimates and intervals for any function of the coefficients, from draws."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.terms.design import Columns

STATISTICS = ["estimate", "se", "lower", "upper"]
_MOST_CELLS = 2**19  # Rows times draws held at once by each thread.

#: Maps coefficient vectors (draws, p) and some rows to values (draws, rows) or (draws, rows, quantities).
type RowFunction = Callable[[Floats, slice], Floats]


def tail_probabilities(level: float) -> Floats:
    """Give the probabilities at the ends of a central interval."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def row_slices(rows: int, draws: int) -> list[slice]:
    """Cut rows into parts whose values under all draws are small in memory."""
    step = 2 ** int(np.log2(max(_MOST_CELLS / draws, 1)))
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]


def side_by_side(values: Floats, names: Sequence[Any], index: pd.Index) -> pd.DataFrame:
    """Label statistics (4, rows, quantities), or estimates alone (1, rows, quantities), a row for each row."""
    if len(values) == 1:
        return pd.DataFrame(values[0], index, list(names))
    columns = pd.MultiIndex.from_product([names, STATISTICS], names=["quantity", "statistic"])
    return pd.DataFrame(values.transpose(1, 2, 0).reshape(len(index), len(columns)), index, columns)


class Draws(ABC):
    """A distribution of coefficient vectors: Gaussian around a maximum, or a posterior sample."""

    @property
    @abstractmethod
    def _chains(self) -> Floats:
        """The draws, of shape (chain, draw, coefficient)."""

    @property
    @abstractmethod
    def _mode(self) -> Floats | None:
        """The vector at which estimates are taken, or None if they are means over the draws."""

    @property
    def _draws(self) -> Floats:
        return self._chains.reshape(-1, self._chains.shape[-1])

    def _one_vector(self, rng: np.random.Generator) -> Floats:
        """Give coefficients to simulate from: a fit's estimates, or one posterior draw."""
        return self._draws[rng.integers(len(self._draws))] if self._mode is None else self._mode

    def _summarize(self, function: Callable[[Floats], Floats], level: float | None) -> Floats:
        """Give the four statistics along a new first axis; with no ``level``, the estimate alone."""
        if level is None:
            return function(self._draws if self._mode is None else self._mode[None]).mean(axis=0)[None]
        ends, values = tail_probabilities(level), function(self._draws)
        estimate = values.mean(axis=0) if self._mode is None else function(self._mode[None])[0]
        with np.errstate(invalid="ignore"):
            spread = values.std(axis=0, ddof=min(1, len(values) - 1))
            # Interpolating next to an infinite draw would give NaN.
            method: Any = "nearest" if np.isinf(values).any() else "linear"
            return np.stack([estimate, spread, *np.quantile(values, ends, axis=0, method=method)])

    def _by_row(self, function: RowFunction, rows: int, level: float | None, width: int = 1) -> Floats:
        """Give statistics (4 or 1, rows, ...), a few rows at a time. Each row has ``width`` values."""
        draws = 1 if level is None and self._mode is not None else len(self._draws)

        def summarize(part: slice) -> Floats:
            return self._summarize(lambda coefficients: function(coefficients, part), level)

        return np.concatenate(list(parallel_map(summarize, row_slices(rows, draws * width))), axis=1)

    def _linear(self, columns: Columns, level: float | None) -> Floats:
        """Give statistics (4 or 1, rows) of a linear function."""
        return self._by_row(lambda coefficients, rows: columns.take(rows)(coefficients), len(columns), level)

    def _smooth_function(self, function: Analytic, level: float) -> Floats:
        """Give the statistics (4, quantities) of an analytic function of coefficients (p, draws)."""
        return self._summarize(lambda coefficients: function(coefficients.T).T, level)

    def _table(self, function: Callable[[Floats], Floats], index: pd.Index, level: float, draws: bool = False) -> Any:
        """Tabulate a function with values (draws, len(index)), or with ``draws`` label those values."""
        if not draws:
            return pd.DataFrame(self._summarize(function, level).T, index, STATISTICS)
        import xarray as xr

        chains, length = self._chains.shape[:2]
        flat = [", ".join(map(str, entry)) for entry in index] if index.nlevels > 1 else index.to_numpy()
        name = "_".join(map(str, index.names))
        coordinates = {"chain": np.arange(chains), "draw": np.arange(length), name: flat}
        return xr.DataArray(function(self._draws).reshape(chains, length, -1), coordinates, list(coordinates))


def averaged(
    function: RowFunction, weights: Floats, groups: Integers | None = None, width: int = 1
) -> Callable[[Floats], Floats]:
    """Make the weighted mean of a function over the rows of each group, with values (draws, groups, ...)."""
    member = np.zeros(len(weights), np.intp) if groups is None else groups
    totals = np.bincount(member, weights)
    if not len(totals) or not totals.all():
        raise InputError("there are no rows with a positive weight to average over.")
    shares = weights / totals[member]

    def mean(coefficients: Floats) -> Floats:
        def part(rows: slice) -> Floats:
            averaging = (member[rows] == np.arange(len(totals))[:, None]) * shares[rows]
            return np.moveaxis(np.tensordot(function(coefficients, rows), averaging, (1, 1)), -1, 1)

        return np.asarray(sum(parallel_map(part, row_slices(len(weights), len(coefficients) * width))))

    return mean
