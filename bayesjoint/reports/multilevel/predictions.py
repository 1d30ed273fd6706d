"""Predictions and simulation of a multilevel model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, label, require_complete
from bayesjoint.errors import check_choice
from bayesjoint.families.base import as_counts
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics.row_functions import Selection
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.multilevel import MultilevelFitted
from bayesjoint.reports.tables import predictions
from bayesjoint.specifications.groups.specification import Groups, NewGroups
from bayesjoint.specifications.multilevel.distributions import Distributions
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification

type Kind = Literal["mean", "link"]


def predict(
    fitted: MultilevelFitted,
    data: Table | None = None,
    kind: Kind = "mean",
    *,
    groups: Groups = "conditional",
    new_groups: NewGroups = "error",
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each row.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fitted rows. A row that lacks a covariate gets NaN.
    kind : {"mean", "link"}
        The response's mean, extra zeros included, which is the chance of a success for one trial; an ordinal response
        gets each category's probability instead. Or the predictor, with any other that has covariates.
    groups : {"conditional", "averaged", "zero"}
        Use each row's own group effects; average the mean over their distribution, which gives the
        population's value; or set them to zero, which gives a median group's.
    new_groups : {"error", "averaged"}
        What a conditional prediction does with a level that the fit did not see. Its other, known groups
        still count.
    interval : bool
        Add standard errors and intervals. These are of the prediction, and do not include the scatter
        among new groups.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A column for each quantity, or with ``interval`` columns (quantity, statistic).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.Multilevel("Reaction ~ Days + (Days | Subject)", bj.datasets.load("sleep"), family="gaussian").fit()
    >>> fit.predict({"Days": [0, 9]}, groups="averaged")["Reaction"].round().tolist()
    [251.0, 346.0]
    """
    check_choice("kind", kind, get_args(Kind.__value__))
    check_choice("groups", groups, get_args(Groups.__value__))
    check_choice("new_groups", new_groups, get_args(NewGroups.__value__))
    specification = fitted.specification
    frame = specification.covariates(data, columns_read(specification, groups))
    distributions = distributions_on(specification, frame, groups, new_groups)
    source = fitted.complete_draws if groups == "conditional" else fitted.draws
    wanted = level if interval else None
    margin = specification.equations.margin
    if kind == "mean":
        categories = categories_of(specification)
        names = [margin.name if each is None else f"{margin.name}={label(each)}" for each in categories]
        return predictions(source.by_row(distributions.means, len(frame), wanted, len(names)), names, frame, data)
    names = [margin.name, *specification.equations.varying]
    columns = {**distributions.columns}
    columns[margin.name] = margin.as_reported(specification.layout, columns[margin.name])

    def links(coefficients: Floats, rows: Selection) -> Floats:
        return np.stack([columns[name].take(rows)(coefficients) for name in names], axis=-1)

    return predictions(source.by_row(links, len(frame), wanted, len(names)), names, frame, data)


def categories_of(specification: MultilevelSpecification) -> Sequence[Hashable]:
    """List what `Distributions.means` gives the probabilities of. None stands for the mean."""
    family = specification.family
    return family.levels if isinstance(family, Ordinal) else [None]


def columns_read(specification: MultilevelSpecification, groups: Groups) -> list[str]:
    """List the columns that a prediction needs."""
    return specification.equations.fixed_columns + specification.group_columns(groups)


def distributions_on(
    specification: MultilevelSpecification, frame: pd.DataFrame, groups: Groups, new_groups: NewGroups = "error"
) -> Distributions:
    """Prepare to predict some rows. One that lacks a column gets NaN."""
    layout = specification.layout
    columns = {name: layout.columns_where_known(name, frame) for name in specification.equations.formulas}
    mean = columns[specification.response]
    mean.offset[frame.isna().any(axis=1).to_numpy()] = np.nan
    columns[specification.response], unknown = specification.with_effects(mean, frame, groups, new_groups)
    return Distributions(specification.equations, layout, columns, unknown)


def simulate(fitted: MultilevelFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw new responses, with new effects for every group.

    A fit uses its estimates, and a posterior one of its draws.

    Parameters
    ----------
    data : DataFrame, optional
        The covariates, groups and any numbers of trials. By default those of the fitted rows.
    random_seed : int, optional
        The same seed gives the same responses.

    Returns
    -------
    DataFrame
        One column named for the response.
    """
    specification = fitted.specification
    rng = generator(random_seed)
    trials = specification.source.arguments["trials"]
    frame = specification.covariates(data, specification.equations.covariates + ([trials] if trials else []))
    require_complete(frame)
    vector = fitted.draws.one_vector(rng)
    distribution = distributions_on(specification, frame, "zero").at(vector[None])
    predictor = distribution.predictor + specification.new_effects(frame, vector, rng)
    sizes = as_counts(frame[trials]) if trials else np.ones(len(frame))
    drawn = replace(distribution, predictor=predictor).simulate(sizes, rng)[0]
    margin = specification.equations.margin
    values = margin.column(drawn.astype(np.int64) if margin.family.discrete else drawn)
    return pd.DataFrame({margin.name: values}, frame.index)
