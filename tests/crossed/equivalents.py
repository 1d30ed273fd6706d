"""Other ways to hand over the same data. Each takes a study to one whose reports must be the same."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd

import bayesjoint as bj

REGRESSIONS = (bj.Joint, bj.JointBinary, bj.Survival, bj.Multilevel)
DTYPES = {
    "x": "Float64",
    "k": "uint8",
    "month": "float32",
    "g": pd.CategoricalDtype(["unused", "a", "b", "c", "spare"]),
    "site": "string",
    "ward": object,
    "region": "category",
    "d": bool,
    "y": "Int8",
    "died": "boolean",
    "passed": bool,
    "trials": "int8",
    "successes": float,
    "events": "UInt16",
    "count": "Int16",
    "time": "Float64",
    "upper": "Float64",
    "subject": "category",
}


def only_for(*model_classes):
    def mark(equivalent):
        equivalent.model_classes = model_classes
        return equivalent

    return mark


@only_for(*REGRESSIONS)
def weights_for_repeats(study):
    """Give each row once, with a frequency weight."""
    own = study.arguments.get("weights")
    if study.survey_weights:  # A survey has no frequencies.
        return study

    def collapse(table):
        weights = table[own] if own else pd.Series(1, table.index)
        return table.assign(count=weights.groupby(table["id"]).transform("sum")).drop_duplicates("id")

    return study.with_tables(collapse).having(weights="count")


@only_for(*REGRESSIONS)
def rows_of_zero_weight(study):
    weights = study.survey_weights or study.arguments.get("weights")
    if weights is None:
        return rows_of_zero_weight(study.with_tables(lambda table: table.assign(count=1)).having(weights="count"))
    return _with_spare_rows(study, **{weights: 0})


@only_for(*REGRESSIONS)
def rows_with_missing_values(study):
    return _with_spare_rows(study, x=np.nan)


def _with_spare_rows(study, **values):
    """Put in rows whose far values and levels of their own would show in any report that they reached."""
    table = study.table if "spare" in study.table else study.table.assign(spare=False)
    spare = study.fitted_rows.head(4).assign(spare=True, z=9.0, u=30.0, g="spare", site="spare", time=50.0, **values)
    return replace(study, table=pd.concat([table.iloc[:7], spare, table.iloc[7:]], ignore_index=True))


def other_dtypes(study):
    dtypes = DTYPES | ({"y": "Float64"} if study.model_class is bj.Joint else {})
    return study.with_tables(lambda table: table.astype({name: dtypes[name] for name in table if name in dtypes}))


def duplicated_index(study):
    return study.with_tables(lambda table: table.set_axis([f"row {-place % 5}" for place in range(len(table))]))


def shuffled_rows(study):
    return replace(study, table=study.table.sample(frac=1, random_state=0))


def index_of_two_levels(study):
    """Its levels have the names of columns, but other values."""

    def relabel(table):
        places = np.arange(len(table))
        return table.set_axis(pd.MultiIndex.from_arrays([places % 3, -places], names=["g", "x"]))

    return study.with_tables(relabel)


@only_for(*REGRESSIONS)
def calendar_years(study):
    if study.is_reml:  # A restricted likelihood is of the coefficients in their own units.
        return _rescaled(study, x=(2000, 1), z=(-3e5, 1))
    if study.arguments.get("family") == "ordinal":  # Its predictor has no intercept.
        return _rescaled(study, x=(0, 4), z=(0, 1e4))
    return _rescaled(study, x=(2000, 4), z=(-3e5, 1e4))


@only_for(bj.MarkedProcess)
def calendar_time(study):
    domain = study.arguments["domain"]
    moved = _rescaled(study, time=(2000, 1), place=(2000, 1), end=(2000, 1))
    return moved.having(domain=domain and (2000 + np.array(domain)).tolist())


def _rescaled(study, **scales):
    def move(table):
        return table.assign(**{name: origin + unit * table[name] for name, (origin, unit) in scales.items()})

    return replace(study.with_tables(move), scales=scales)


def saved_and_loaded(study):
    return replace(study, reloaded=True)


@only_for(bj.Joint, bj.JointBinary, bj.Survival)
def dask_table(study):
    return replace(study, handed_over=lambda table: dd.from_pandas(table, npartitions=2))


# The equivalents of one batch are applied together, which costs one fit. If a cell fails, they are tried one by one
# to name the cause.
BATCHES = [
    [
        weights_for_repeats,
        rows_of_zero_weight,
        rows_with_missing_values,
        other_dtypes,
        duplicated_index,
        saved_and_loaded,
    ],
    [shuffled_rows, index_of_two_levels, calendar_years, calendar_time],
    [dask_table],
]
