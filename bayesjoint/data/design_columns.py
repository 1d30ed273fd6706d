"""Reading ``robust=``, ``cluster=`` and ``survey=``, and the rows that those leave to a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self, TypedDict

import numpy as np
import pandas as pd

from bayesjoint.data.columns import as_binary, as_weights, refuse, select
from bayesjoint.data.rows import Counts, FittedRows
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, located, warn

#: Frequencies that are all this large, in a table that is no short list of cells, look like survey weights.
_LARGE_WEIGHT = 20
_LONG_TABLE = 200


class Survey(TypedDict, total=False):
    """The columns of a survey design."""

    weights: str
    strata: str
    cluster: str
    fpc: str
    subset: str


@dataclass(frozen=True)
class DesignColumns:
    """Which columns say how the rows were sampled. A survey's ``clusters`` together name its primary units."""

    kind: Literal["robust", "cluster", "survey"]
    clusters: tuple[str, ...] = ()
    weights: str | None = None
    strata: str | None = None
    fpc: str | None = None
    subset: str | None = None

    @classmethod
    def read(cls, arguments: Mapping[str, object]) -> Self | None:
        """Check a model's arguments. None means that its rows are independent and its likelihood is trusted."""
        robust = arguments.get("robust", False)
        cluster = arguments.get("cluster")
        survey = arguments.get("survey")
        if not isinstance(robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {robust!r}. To name a column, use cluster=.")
        given = {"robust": robust or None, "cluster": cluster, "survey": survey}
        if len(stated := [name for name, value in given.items() if value is not None]) > 1:
            raise InputError(
                f"{' and '.join(f'{name}=' for name in stated)} exclude each other. Clustered and survey errors are"
                " robust already, and a survey's clusters go in survey={'cluster': ...}."
            )
        if survey is not None:
            return cls._of_survey(survey, arguments.get("weights"))
        if cluster is None:
            return cls("robust") if robust else None
        names = tuple(cluster) if isinstance(cluster, list | tuple) else (cluster,)
        if not all(isinstance(name, str) for name in names) or len(names) not in (1, 2) or names[:1] == names[1:]:
            raise InputError("cluster must be the name of a column, or a list of two different ones.")
        return cls("cluster", names)

    @classmethod
    def _of_survey(cls, survey: object, frequencies: object) -> Self:
        if not isinstance(survey, Mapping):
            raise InputError("survey must be a dict such as {'weights': 'w', 'strata': 'stratum', 'cluster': 'psu'}.")
        if frequencies is not None:
            raise InputError(
                "weights= and survey= exclude each other: weights= counts identical rows. Give survey weights as"
                " survey={'weights': ...}, with a row for each person."
            )
        names = {key: name for key, name in survey.items() if name is not None}
        for key, name in names.items():
            check_choice("key of survey", key, Survey.__annotations__)
            if not isinstance(name, str):
                later = " Of several stages, name the first: it holds the variance of the others." * (key == "cluster")
                raise InputError(f"survey[{key!r}] must be the name of one column, not a {type(name).__name__}.{later}")
        return cls("survey", (names.pop("cluster"),) if "cluster" in names else (), **names)

    @property
    def labels(self) -> list[str]:
        """The columns whose values name strata and clusters."""
        return [name for name in (self.strata, *self.clusters) if name is not None]

    @property
    def names(self) -> list[str]:
        """All the columns."""
        return [*self.labels, *(name for name in (self.weights, self.fpc, self.subset) if name is not None)]

    def rows_of(self, prepare: Callable[[pd.DataFrame], FittedRows], table: pd.DataFrame) -> FittedRows:
        """Give ``prepare`` the rows inside the subset that have a weight, and add the design's columns to them."""
        with located(f"{self.kind}="):
            design = select(table, self.names)
            cure = "Every row needs its design: fill those in, or drop those rows."
            for name, values in design.items():
                hint = " A weight of 0 leaves a row out of the fit." * (name == self.weights)
                refuse(values, values.isna().to_numpy(), "has missing values", cure + hint)
            weights = np.ones(len(design)) if self.weights is None else as_weights(design[self.weights])
            inside = np.ones(len(design), dtype=bool) if self.subset is None else as_binary(design[self.subset]) == 1
        kept = inside & (weights > 0)
        left_out = Counts(weightless=int((inside & ~kept).sum()), outside=int((~inside).sum()))
        if not kept.any():
            return FittedRows(design[[]][kept], weights[kept], kept, left_out)
        rows = prepare(table if kept.all() else table[kept])
        kept[kept] = rows.kept
        frame = rows.frame.assign(**{name: design[name].array[kept] for name in design if name not in rows.frame})
        weights = weights[kept] * rows.weights
        return FittedRows(frame, weights, kept, replace(rows.counts, weight=float(weights.sum())) + left_out)


def warn_of_survey_weights(name: str, rows: FittedRows) -> None:
    """Warn if frequencies are not whole, or are all large."""
    weights = rows.weights
    if (weights % 1).any():
        sign = f"are not whole numbers, such as {listing(weights[weights % 1 > 0][:2].round(4))}"
    elif weights.min() >= _LARGE_WEIGHT and len(rows) >= _LONG_TABLE:
        sign = f"are all {weights.min():,.0f} or more"
    else:
        return
    warn(
        f"The weights in {name!r} {sign}, so they look like survey weights. weights= counts identical rows, and takes"
        f" these {len(rows):,} rows for {rows.counts.weight:,.0f} observations. For sampling or inverse-probability"
        f" weights, use survey={{'weights': {name!r}}} instead, which gives valid standard errors.",
        DataWarning,
    )
