"""What the user gave a model: a table and arguments."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import pandas as pd

from bayesjoint.data.columns import as_frame, select
from bayesjoint.data.neighbors import Neighbors, read_neighbors
from bayesjoint.data.partitions import PartitionedRows, is_partitioned
from bayesjoint.data.rows import FittedRows, RowRule
from bayesjoint.data.snapshot import detach, snapshot
from bayesjoint.errors import DataWarning, InputError, collected, located
from bayesjoint.parameters.choices import flatten
from bayesjoint.terms import assembly
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide, Scope
from bayesjoint.terms.layout import Layout, Penalized
from bayesjoint.terms.parametric import INTERCEPT


class Specification:
    """A table and a constructor's arguments, from which rows are read and variants of a model are built."""

    #: Whether the likelihood is a product over the rows, which can then be partitioned or tested one by one.
    independent_rows: ClassVar[bool] = False
    rows: FittedRows
    #: What an earlier release got wrong in this model, which came from one of its files.
    outdated: Sequence[str] = ()
    #: The right-hand sides by their text, and what was learned from the rows. A saved file holds both.
    formulas: dict[str, RightSide]
    frozen: dict[str, Any]

    @classmethod
    def built_with(
        cls, data: Any, arguments: Mapping[str, Any], formulas: dict[str, RightSide], frozen: Mapping[str, Any]
    ) -> Self:
        """Build a model that takes these right-hand sides and terms in place of reading and learning them."""
        model = cls.__new__(cls)
        model.formulas = formulas
        model.frozen = dict(frozen)
        cls.__init__(model, data=data, **arguments)
        return model

    def __init__(self, data: Any, **arguments: Any) -> None:
        vars(self).setdefault("formulas", {})  # Unless `built_with` has given them.
        vars(self).setdefault("frozen", {})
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
        return Scope.of(self.table.dtypes, self.formulas)

    def freeze[T](self, name: str, learn: Callable[[], T]) -> T:
        """Learn something from the rows, unless the model was built with it."""
        if name not in self.frozen:
            self.frozen[name] = learn()
        return cast(T, self.frozen[name])

    def assemble(
        self,
        formulas: Mapping[str, RightSide],
        rules: Mapping[str, RowRule] = {},
        shared: Collection[str] = (),
        extras: Mapping[str, Penalized] = {},
    ) -> tuple[Layout, Design]:
        """Give the layout of some equations' terms, and its design on the fitted rows."""
        if "predictors" in self.frozen:
            layout = Layout(list(self.frozen["predictors"].values()), shared, extras)
            return layout, assembly.design_on(layout, self.rows.frame, rules)
        layout, design = assembly.assemble(formulas, self.rows, self.neighbors, rules, shared, extras)
        self.frozen["predictors"] = layout.predictors
        return layout, design

    def read_rows(self, prepare: Callable[[pd.DataFrame], FittedRows], outcomes: Sequence[str] = ()) -> FittedRows:
        """Apply a model's checks and choice of rows to the table, or to each of its partitions."""
        rows: FittedRows
        if is_partitioned(self.table):
            rows = PartitionedRows.of(self.table, prepare, outcomes)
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
            table = self.fitted_table() if data is None else data
            return self.built_with(table, self.arguments | changes, dict(self.formulas), {})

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
