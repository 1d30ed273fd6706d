"""Terms whose levels lie within single clusters. Their scores add up to zero there, so a sandwich gives no variance."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Integers
from bayesjoint.data.columns import is_numeric, label
from bayesjoint.data.rows import FittedRows
from bayesjoint.data.sampling_design import Grouping, SamplingDesign
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.terms.layout import Layout


def check_terms(layout: Layout, rows: FittedRows, design: SamplingDesign | None, units: Integers | None = None) -> None:
    """Refuse penalized effects of such levels, and warn of others. ``units`` stand in if there are no clusters."""
    if design is None or not (design.columns.clusters or units is not None):
        return
    ways = design.groupings[:1] if design.strata is not None else [(name,) for name in design.columns.clusters]
    predictors = layout.predictors.values()
    penalized = {name for predictor in predictors for name in predictor.grouping_columns}
    factors = {name for predictor in predictors for name in predictor.factor_columns}
    for name in dict.fromkeys(name for predictor in predictors for name in predictor.formula.columns):
        if name not in factors and not _has_two_values(rows.frame[name]):
            continue
        for way in ways or [()]:
            confined = _confined(name, rows, design, way, units)
            if name in penalized and confined.mean() > 0.5:
                raise InputError(
                    f"{design.columns.kind}=: {confined.sum():,} of the {len(confined):,} levels of {name!r} lie within"
                    " one cluster, so the design can neither test their random or spatial effects nor choose how far to"
                    f" shrink them. Drop that term, which the clusters allow for, or fit (1 | {name}) in Multilevel."
                )
            if name not in penalized and confined.any():
                warn(
                    f"{name!r} is {listing(map(label, confined.index[confined]))} within one cluster only. The design"
                    " gives such a level's effect no variance, so ignore its standard error and p-value, and do not"
                    " compare this model by AIC. Merge levels if that effect matters.",
                    DataWarning,
                )


def _has_two_values(values: pd.Series) -> bool:
    return not is_numeric(values) or (values.head(100).nunique() < 3 and values.nunique() == 2)


def _confined(name: str, rows: FittedRows, design: SamplingDesign, way: Grouping, units: Integers | None) -> pd.Series:
    """Tell of each of a column's values whether all its rows are in one cluster."""
    frame = (rows.tally([name, *way]) or (rows.frame,))[0]
    clusters = design.keys(frame, way) if way else np.asarray(units)
    by_level = pd.Series(clusters).groupby(frame[name].reset_index(drop=True), observed=True)
    return by_level.min() == by_level.max()
