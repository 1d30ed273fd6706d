"""What the user gave a model: a table and arguments."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from bayesjoint.data.columns import as_frame, select
from bayesjoint.data.neighbors import Neighbors, read_neighbors
from bayesjoint.data.partitions import PartitionedSample, is_partitioned
from bayesjoint.data.rows import Sample
from bayesjoint.data.snapshot import detach, snapshot
from bayesjoint.errors import DataWarning, InputError, collected, located
from bayesjoint.priors.choices import flatten
from bayesjoint.terms.formula import Scope
from bayesjoint.terms.parametric import INTERCEPT


class Specification:
    """A table and a constructor's arguments, from which rows are read and variants of a model are built."""

    #: Whether the likelihood is a product over the rows, which can then be partitioned or tested one by one.
    independent_rows: ClassVar[bool] = False
    rows: Sample

    def __init__(self, data: Any, **arguments: Any) -> None:
        #: The user's table, for columns that only a report needs.
        self.table = data.copy() if is_partitioned(data) and self.independent_rows else snapshot(as_frame(data))
        maps = arguments.pop("neighbors", {}) or {}
        if not isinstance(maps, Mapping):
            raise InputError("neighbors must be a dict with the regions' column as its key.")
        self.neighbors: dict[str, Neighbors] = {}
        for name, source in maps.items():
            with located(f"neighbors[{name!r}]"):
                self.neighbors[name] = read_neighbors(source, name)
        self.arguments: dict[str, Any] = copy.deepcopy(arguments) | ({"neighbors": self.neighbors} if maps else {})

    @property
    def known_columns(self) -> Scope:
        """The names that a formula may use."""
        return Scope.of(self.table.dtypes, {})

    def read_rows(self, prepare: Callable[[pd.DataFrame], Sample], outcomes: Sequence[str] = ()) -> Sample:
        """Apply a model's checks and choice of rows to the table, or to each of its partitions."""
        rows: Sample
        if is_partitioned(self.table):
            rows = PartitionedSample.of(self.table, prepare, outcomes)
        else:
            rows = prepare(self.table)
            self.table = detach(self.table, rows.frame.columns)
        rows.counts.announce()
        if any(key.endswith(INTERCEPT) for key in flatten(self.arguments["priors"] or {}, "priors")):
            rows.require_in_memory("a prior on the intercept, which is taken at the covariates' mean,")
        return rows

    def rebuilt(self, data: pd.DataFrame | None = None, **changes: Any) -> Self:
        """Make the same model on other rows, by default those fitted, or with other arguments."""
        with collected(DataWarning):  # Building this model has given them.
            return type(self)(data=self.fitted_table() if data is None else data, **self.arguments | changes)

    def fitted_table(self) -> pd.DataFrame:
        """Give the fitted rows with all of the user's columns, those of the model as it read them."""
        self.rows.require_in_memory("this")
        others = self.table.loc[self.rows.kept, ~self.table.columns.isin(self.rows.frame.columns)]
        parts = [part.reset_index(drop=True) for part in (self.rows.frame, others)]
        return pd.concat(parts, axis=1).set_axis(self.rows.frame.index)

    def covariates(self, data: Any, names: Sequence[str]) -> pd.DataFrame:
        """Take the named columns from new data, or from the fitted rows if there are none."""
        if data is None and names:
            self.rows.require_in_memory("this")
        if data is None and set(names) <= set(self.rows.frame.columns):
            return self.rows.frame[list(dict.fromkeys(names))]
        return select(self.fitted_table() if data is None else as_frame(data), names)
