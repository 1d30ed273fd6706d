"""The rows, weights and groups over which a quantity is averaged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import Table, as_frame, as_weights, require_complete
from bayesjoint.errors import InputError
from bayesjoint.numerics.linear_algebra import root_inverse, symmetric_root
from bayesjoint.numerics.row_functions import RowFunction, at_one
from bayesjoint.reports.averaging import mean_of
from bayesjoint.reports.draws import GaussianApproximation
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.partitioned import SummedDraws
from bayesjoint.reports.tables import Estimates, centred_or_warned
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.blocks import Block, Dense, Indexed, spread


@dataclass(frozen=True, eq=False)
class Population:
    """Rows with their weights and, optionally, the column that groups them."""

    frame: pd.DataFrame
    weights: Floats
    by: pd.Series | None
    #: Where they are among the fitted rows, unless they are other data.
    positions: Integers | None
    #: If the function to be averaged is costly, the rows of each group that are evaluated under every draw.
    sampled: int | None = None

    @classmethod
    def of(
        cls, specification: Specification, frame: pd.DataFrame, data: Table | None, weights: str | None, by: str | None
    ) -> Self:
        """Attach the named columns of ``data``, or of the fitted rows, to a frame of the same rows.

        A row counts as often as its frequency weight says, in ``data`` too if that has the model's column of them.
        ``weights`` multiplies those frequencies, unless it names that same column. By default it is a survey's.
        """
        if data is None:
            specification.rows.require_in_memory("an average over them")
        frequency = specification.source.arguments.get("weights")
        if weights is None and specification.sampling:
            weights = specification.sampling.columns.weights
            if data is not None and weights not in as_frame(data).columns:
                weights = None
        if data is not None and frequency not in as_frame(data).columns:
            frequency = None
        factors = [name for name in (frequency, None if weights == frequency else weights) if name is not None]
        extra = specification.covariates(data, factors if by is None else [*factors, by])
        require_complete(extra)
        product = np.prod([np.ones(len(frame)), *(as_weights(extra[name]) for name in factors)], axis=0)
        return cls(frame, product, None if by is None else extra[by], np.arange(len(frame)) if data is None else None)

    def where(self, rows: Mask) -> "Population":
        """Keep some rows."""
        by = None if self.by is None else self.by[rows]
        positions = None if self.positions is None else self.positions[rows]
        return replace(self, frame=self.frame[rows], weights=self.weights[rows], by=by, positions=positions)

    def require(self, columns: Sequence[str]) -> None:
        """Raise if a row lacks one of these columns: an average of the rest would be of another population."""
        try:
            require_complete(self.frame[list(columns)])
        except InputError as error:
            raise InputError(f"the average needs every row, but {error} Pass the result as data=.") from None

    def groups(self) -> tuple[Integers | None, pd.Index]:
        """Give each row's group, and the groups' labels."""
        if self.by is None:
            return None, pd.Index(["all"], name="rows")
        codes, levels = pd.factorize(self.by, sort=True)
        return codes, pd.Index(list(levels), name=self.by.name)

    def sampling_error(self, fitted: Fitted[Specification], values: Callable[[], Floats]) -> Floats | float:
        """Draw the error (draws, groups · quantities) that averages owe to the covariates that were sampled.

        ``values`` gives the quantities (rows, quantities) that are averaged. The error is correlated with that of the
        coefficients, as the design has it. Without a design, or on other data, the covariates are taken as fixed.
        """
        if fitted.estimate.sandwich is None or self.positions is None:
            return 0.0
        size = len(fitted.estimate.coefficients)
        scores = fitted.specification.unit_scores(fitted.estimate.coefficients)
        influences, order = self._influences(values(), self.positions, scores.weights[scores.units])
        variance = fitted.specification.variance_of(scores.beside(influences))[0]
        own = size + order
        whitening = root_inverse(fitted.estimate.interval_root)
        loadings = whitening @ fitted.estimate.sandwich.bread @ variance[:size, own]
        rest = symmetric_root(variance[np.ix_(own, own)] - loadings.T @ loadings)
        if isinstance(fitted.draws, GaussianApproximation):
            standard = fitted.draws.standard
        else:
            standard = (fitted.draws.vectors - fitted.draws.typical)[:, :size] @ whitening.T
        noise = np.random.default_rng(1).normal(size=(len(standard), len(rest)))
        return np.asarray(standard @ loadings + (noise - noise.mean(axis=0)) @ rest)

    def _influences(self, values: Floats, positions: Integers, unit_weights: Floats) -> tuple[list[Block], Integers]:
        """Give what each fitted row adds to each group's mean for a unit of its weight, and the columns' order."""
        codes, groups = self.groups()
        codes = np.zeros(len(values), np.intp) if codes is None else codes
        shares = self.weights / np.bincount(codes, self.weights)[codes]
        means = np.array([np.bincount(codes, shares * column) for column in values.T]).T
        present = np.isin(np.arange(len(unit_weights)), positions)
        scaled = spread(shares[:, None] * (values - means[codes]), present) / unit_weights[:, None]
        order = np.arange(means.size).reshape(-1, len(groups)).T.ravel()
        if len(groups) == 1:
            return [Dense(scaled)], order
        return [Indexed(None, len(groups), spread(codes, present), column.copy()) for column in scaled.T], order

    def table(
        self, fitted: Fitted[Specification], function: RowFunction, level: float, draws: bool = False
    ) -> Estimates:
        """Average a function within each group."""
        codes, index = self.groups()
        made = cache(lambda: mean_of(fitted, function, self.weights, codes, self.sampled))
        noise = self.sampling_error(fitted, lambda: at_one(function, fitted.draws.typical, len(self.frame))[:, None])
        return self.tabulate(fitted, lambda coefficients: made()(coefficients), index, level, draws, noise)

    def tabulate(
        self,
        fitted: Fitted[Specification],
        mean: Callable[[Floats], Floats],
        index: pd.Index,
        level: float,
        draws: bool,
        noise: Floats | float,
    ) -> Estimates:
        """Give `Draws.table` for some means within the groups, or if these rows are one partition, their sums."""
        if not isinstance(fitted.draws, SummedDraws):
            table = fitted.draws.table(mean, index, level, draws, noise)
            return table if draws else centred_or_warned(table)
        codes, groups = self.groups()
        if codes is None:
            return fitted.draws.sums(mean, index, np.full(len(index), self.weights.sum()))
        totals = np.bincount(codes, self.weights)[groups.get_indexer(index.get_level_values(groups.name))]
        return fitted.draws.sums(mean, index, totals)

    def report(
        self, fitted: Fitted[Specification], function: RowFunction, name: str, level: float, draws: bool
    ) -> Estimates:
        """Give `table`, with no axis for the groups if there are none."""
        table = self.table(fitted, function, level, draws)
        if draws:
            return (table.isel(rows=0, drop=True) if self.by is None else table).rename(name)
        return table.iloc[0].rename(name) if self.by is None else table.rename_axis(columns=name)
