"""How the rows were sampled: their clusters and strata, and what each total of scores counts for in a variance.

Every design's variance is a weighted sum of squares. The totals that are squared are those of each grouping's levels
and, where nothing clusters them, of the single units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import as_numbers, label, select
from bayesjoint.data.design_columns import DesignColumns
from bayesjoint.data.partitions import each_partition
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import DataWarning, InputError, listing, located, warn

#: Columns whose combinations of values are summed over.
type Grouping = tuple[str, ...]

_FEW_CLUSTERS = 30


def count_strata(columns: DesignColumns, table: pd.DataFrame) -> pd.DataFrame:
    """Give each stratum's sampled ``units`` and its ``population`` of them, from all rows, fitted or not."""
    parts = pd.concat(each_partition(_units_of, columns, table), ignore_index=True)
    distinct = parts.drop_duplicates() if columns.clusters else parts
    strata = distinct.groupby("stratum", sort=False)
    counted = pd.DataFrame({"units": strata["rows"].sum(), "population": strata["population"].max()})
    counted.index = counted.index.map(label)
    unit = "cluster" if columns.clusters else "row"

    def require(sound: pd.Series, problem: str, cure: str) -> None:
        if not sound.all():
            place = f"stratum {listing(counted.index[~sound.to_numpy()])} of {columns.strata!r}"
            raise InputError(f"survey=: {place if columns.strata else 'the sample'} {problem}. {cure}")

    cure = f"Give the number of {unit}s in the stratum's population, not a sampling fraction."
    require(strata["population"].nunique() == 1, f"has several values of {columns.fpc!r}", cure)
    require(counted["population"] >= counted["units"], f"has a population ({columns.fpc!r}) below its sample", cure)
    cure = (
        "Merge it with a similar stratum. If you filtered the table, pass it whole, and mark the rows to fit with"
        " survey={'subset': ...}. If the unit was taken with certainty, give it a population of 1 in 'fpc'."
    )
    require((counted["units"] > 1) | (counted["population"] == 1), f"has one {unit}, which gives no variance", cure)
    if (counted["population"] == counted["units"]).all():
        raise InputError(
            f"survey=: {columns.fpc!r} says that every {unit} was sampled, and a census has no sampling error. For"
            " intervals of the process behind the population, leave out 'fpc'."
        )
    return counted


def _units_of(columns: DesignColumns, table: pd.DataFrame) -> pd.DataFrame:
    """List the distinct clusters, or without any each stratum with its number of rows."""
    design = select(table, columns.names)
    with located("survey="):
        population = np.inf if columns.fpc is None else as_numbers(design[columns.fpc])
    stratum = 0 if columns.strata is None else design[columns.strata].array
    clusters = {f"cluster {j}": design[name].array for j, name in enumerate(columns.clusters)}
    units = pd.DataFrame({"stratum": stratum, "population": population, **clusters}, range(len(design)))
    counted = units.groupby(list(units), observed=True, sort=False).size().reset_index(name="rows")
    return counted.assign(rows=1) if clusters else counted


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """A design on some rows."""

    columns: DesignColumns
    #: The values that each column of labels has in the fitted rows.
    levels: Mapping[str, pd.Index]
    #: A survey's `count_strata`, first those of the fitted rows in the order of their levels.
    strata: pd.DataFrame | None
    #: The independent units of the whole design, or of its coarser way of clustering.
    units: float

    @classmethod
    def of(cls, columns: DesignColumns, rows: FittedRows, strata: pd.DataFrame | None, units: float) -> Self:
        """Find the clusters of some rows, whose likelihood has so many independent ``units``."""
        levels = {}
        for name in columns.labels:
            values = (rows.tally([name]) or (rows.frame,))[0][name]
            levels[name] = pd.Index(np.asarray(values.unique()))
        if strata is None:
            return cls(columns, levels, None, min(map(len, levels.values()), default=units))._checked(units)
        fitted = levels[columns.strata].map(label) if columns.strata else strata.index
        ordered = strata.loc[fitted.append(strata.index.difference(fitted))]
        design = cls(columns, levels, ordered, float(strata["units"].sum()))
        if columns.clusters:  # A subset may lie in a few of them.
            grouping = design.groupings[0]
            units = len(pd.unique(design.keys((rows.tally(grouping) or (rows.frame,))[0], grouping)))
        return design._checked(units)

    def _checked(self, fitted_units: float) -> Self:
        count = min(self.units, fitted_units)
        names = self.columns.clusters
        if self.strata is None and names:
            names = (min(names, key=lambda name: len(self.levels[name])),)
        unit = f"clusters of {listing(names)}" if names else "independent units"
        if count < 2 or self.degrees_of_freedom < 1:
            raise InputError(f"{self.columns.kind}=: a variance needs two or more {unit}. Cluster by a finer column.")
        if count < _FEW_CLUSTERS:
            warn(
                f"The fitted rows have only {count:g} {unit}. With so few, sandwich standard errors are too small and"
                " unstable, above all if the clusters differ in size. Treat the intervals as too narrow.",
                DataWarning,
            )
        return self

    @property
    def degrees_of_freedom(self) -> float:
        """The units less the strata."""
        return self.units - (1 if self.strata is None else len(self.strata))

    @property
    def groupings(self) -> list[Grouping]:
        """The groupings whose totals are squared."""
        clusters = self.columns.clusters
        if self.strata is None:
            return [clusters, *zip(clusters)] if len(clusters) == 2 else [clusters] * len(clusters)
        stratum = () if self.columns.strata is None else (self.columns.strata,)
        return [stratum + clusters, stratum] if clusters else [stratum]

    def keys(self, frame: pd.DataFrame, grouping: Grouping) -> Integers:
        """Give each row's level of a grouping a number, which is the same in every partition."""
        keys = np.zeros(len(frame), np.intp)
        for name in grouping:
            keys = keys * len(self.levels[name]) + self.levels[name].get_indexer(frame[name].to_numpy())
        return keys

    def multipliers(self, grouping: Grouping, keys: Integers) -> Floats:
        """Give what the squared total of each level counts for: with any finite-population correction, and without."""
        if self.strata is None:
            # The second way counts the rows again that share both clusters (Cameron, Gelbach and Miller 2011).
            sign = -1 if len(grouping) == 2 else 1
            return np.full((2, len(keys)), sign * len(keys) / max(len(keys) - 1, 1))
        if grouping == self.groupings[-1]:  # This centres the units' totals on their stratum's mean.
            return np.asarray(-self._factors[:, keys] / self.strata["units"].to_numpy()[keys])
        return self._factors[:, keys // math.prod(len(self.levels[name]) for name in self.columns.clusters)]

    def unit_multipliers(self, frame: pd.DataFrame, weights: Floats) -> Floats | None:
        """Give the same for each unit's own score, if nothing clusters them. A frequency of w is w such units."""
        if self.columns.clusters:
            return None
        if self.strata is None:
            return np.tile(weights * self.units / (self.units - 1), (2, 1))
        return self._factors[:, self.keys(frame, self.groupings[-1])] * weights**2

    @property
    def _factors(self) -> Floats:
        """Each stratum's (1 - n/N) n/(n - 1), and n/(n - 1)."""
        assert self.strata is not None
        units = self.strata["units"].to_numpy()
        unsampled = 1 - units / self.strata["population"].to_numpy()
        return np.asarray(np.array([unsampled, units > 1]) * units / np.maximum(units - 1, 1))

    def __str__(self) -> str:
        columns = self.columns
        if self.strata is not None:
            units = f"{self.units:,.0f} {'clusters' if columns.clusters else 'units'}"
            strata = f"{len(self.strata):,} strata" if len(self.strata) > 1 else "1 stratum"
            found = f"Survey standard errors: {units} in {strata}"
            found += f", weighted by {columns.weights}" if columns.weights else ""
            found += ", finite population" if columns.fpc else ""
        elif columns.clusters:
            ways = (f"{len(levels):,} clusters of {name}" for name, levels in self.levels.items())
            found = f"Cluster-robust standard errors: {' and '.join(ways)}"
        else:
            found = f"Robust standard errors: {self.units:,.0f} independent units"
        return f"{found}; {self.degrees_of_freedom:,.0f} degrees of freedom"
