"""The rows, weights and groups over which a quantity is averaged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import Table, as_frame, as_weights, require_complete
from bayesjoint.errors import InputError
from bayesjoint.numerics.row_functions import RowFunction, averaged
from bayesjoint.reports.draws import Draws
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.base import Specification


@dataclass(frozen=True, eq=False)
class Population:
    """Rows with their weights and, optionally, the column that groups them."""

    frame: pd.DataFrame
    weights: Floats
    by: pd.Series | None

    @classmethod
    def of(
        cls, specification: Specification, frame: pd.DataFrame, data: Table | None, weights: str | None, by: str | None
    ) -> Self:
        """Attach the named columns of ``data``, or of the fitted rows, to a frame of the same rows.

        A row counts as often as its frequency weight says, in ``data`` too if that has the model's column of them.
        ``weights`` multiplies those frequencies, unless it names that same column.
        """
        if data is None:
            specification.rows.require_in_memory("an average over them")
        frequency = specification.source.arguments.get("weights")
        if data is not None and frequency not in as_frame(data).columns:
            frequency = None
        factors = [name for name in (frequency, None if weights == frequency else weights) if name is not None]
        extra = specification.covariates(data, factors if by is None else [*factors, by])
        require_complete(extra)
        product = np.prod([np.ones(len(frame)), *(as_weights(extra[name]) for name in factors)], axis=0)
        return cls(frame, product, None if by is None else extra[by])

    def where(self, rows: Mask) -> "Population":
        """Keep some rows."""
        return Population(self.frame[rows], self.weights[rows], None if self.by is None else self.by[rows])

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

    def table(self, source: Draws, function: RowFunction, level: float, draws: bool = False) -> Estimates:
        """Average a function within each group."""
        codes, index = self.groups()
        return source.table(averaged(function, self.weights, codes), index, level, draws)

    def report(self, source: Draws, function: RowFunction, name: str, level: float, draws: bool) -> Estimates:
        """Give `table`, with no axis for the groups if there are none."""
        table = self.table(source, function, level, draws)
        if draws:
            return (table.isel(rows=0, drop=True) if self.by is None else table).rename(name)
        return table.iloc[0].rename(name) if self.by is None else table.rename_axis(columns=name)
