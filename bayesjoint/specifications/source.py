"""What the user gave a model, and what has been made of it that a saved file must keep."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import pandas as pd

from bayesjoint.data.columns import Table, as_frame, detach, snapshot
from bayesjoint.data.design_columns import DesignColumns, warn_of_survey_weights
from bayesjoint.data.neighbors import Neighbors, read_neighbors
from bayesjoint.data.partitions import PartitionedRows, is_partitioned
from bayesjoint.data.rows import FittedRows, RowRule
from bayesjoint.data.sampling_design import SamplingDesign, count_strata
from bayesjoint.errors import InputError, located
from bayesjoint.parameters.choices import flatten
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide, Scope
from bayesjoint.terms.layout import Layout, Penalized, assemble, design_on
from bayesjoint.terms.parametric import INTERCEPT

#: A call's arguments by name, as the user gave them. Each is checked where it is read.
type Arguments = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    """A table and a constructor's other arguments."""

    table: pd.DataFrame
    arguments: Arguments
    #: Each right-hand side by its text, and each term as it was learned from the rows. An entry is made when it is
    #: first needed and never changes. A saved file gives them all, so that no later rule can alter its model.
    formulas: dict[str, RightSide] = field(default_factory=dict)
    learned: dict[str, Any] = field(default_factory=dict)
    #: What an earlier release got wrong in this model, which came from one of its files.
    outdated: Sequence[str] = ()
    #: What building the model warned of.
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, data: Table, arguments: Arguments, *, partitioned: bool = False) -> Self:
        """Copy what the user may go on to change, and read the maps. Only a ``partitioned`` model takes Dask's."""
        table = copy.copy(data) if partitioned and is_partitioned(data) else snapshot(as_frame(data))
        copied = copy.deepcopy({name: value for name, value in arguments.items() if name != "neighbors"})
        maps = arguments.get("neighbors") or {}
        if not isinstance(maps, Mapping):
            raise InputError("neighbors must be a dict with the regions' column as its key.")
        for name, regions in maps.items():
            with located(f"neighbors[{name!r}]"):
                copied.setdefault("neighbors", {})[name] = read_neighbors(regions, name)
        return cls(table, copied)

    @property
    def neighbors(self) -> Mapping[str, Neighbors]:
        """The map of each column that has one."""
        return self.arguments.get("neighbors") or {}

    @property
    def known_columns(self) -> Scope:
        """The names that a formula may use."""
        return Scope(self.table.dtypes, self.formulas)

    def learn[T](self, name: str, from_rows: Callable[[], T]) -> T:
        """Learn something from the rows, unless it is known."""
        if name not in self.learned:
            self.learned[name] = from_rows()
        found: T = self.learned[name]
        return found

    def read_rows(
        self, prepare: Callable[[pd.DataFrame], FittedRows], outcomes: Sequence[str] = ()
    ) -> tuple[Self, FittedRows]:
        """Apply a model's checks and choice of rows to the table, or to each of its partitions.

        The source that comes back shares none of the model's columns with the user's table.
        """
        if "rows" in self.learned:  # A fit on a Dask table was saved.
            return self, self.learned["rows"]
        partitioned = is_partitioned(self.table)
        if design := self.design_columns:
            prepare = partial(design.rows_of, prepare)
        rows = PartitionedRows.of(self.table, prepare, outcomes) if partitioned else prepare(self.table)
        rows.counts.announce()
        if design and design.weights:  # Criteria and priors then weigh against the sample's size.
            rows = rows.scaled(len(rows) / rows.counts.weight)
        if self.arguments["weights"] is not None:
            warn_of_survey_weights(self.arguments["weights"], rows)
        if any(key.endswith(INTERCEPT) for key in flatten(self.arguments["priors"] or {}, "priors")):
            rows.require_in_memory("a prior on the intercept, which is taken at the covariates' mean,")
        return self if partitioned else replace(self, table=detach(self.table, rows.frame.columns)), rows

    @property
    def design_columns(self) -> DesignColumns | None:
        """The columns that say how the rows were sampled."""
        return DesignColumns.read(self.arguments)

    def sampling_design(self, columns: DesignColumns | None, rows: FittedRows, units: float) -> SamplingDesign | None:
        """Give the design on rows whose likelihood has so many independent ``units``."""
        if columns is None:
            return None
        strata = self.learn("strata", partial(count_strata, columns, self.table)) if columns.kind == "survey" else None
        return SamplingDesign.of(columns, rows, strata, units)

    def assemble(
        self,
        formulas: Mapping[str, RightSide],
        rows: FittedRows,
        rules: Mapping[str, RowRule] = {},
        shared: Collection[str] = (),
        extras: Mapping[str, Sequence[Penalized]] = {},
        units: Mapping[str, float] = {},
    ) -> tuple[Layout, Design]:
        """Give the layout of some equations' terms, and its design on the fitted rows."""
        if "predictors" in self.learned:
            layout = Layout(list(self.learned["predictors"].values()), shared, extras)
            return layout, design_on(layout, rows.frame, rules)
        layout, design = assemble(formulas, rows, self.neighbors, rules, shared, extras, units)
        self.learned["predictors"] = layout.predictors
        return layout, design
