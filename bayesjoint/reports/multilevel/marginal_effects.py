"""The average effects of covariates on the population's mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.errors import check_choice
from bayesjoint.numerics.differences import Stencil
from bayesjoint.numerics.row_functions import RowFunction
from bayesjoint.reports.contrasts import Covariate, effects_table
from bayesjoint.reports.multilevel import MultilevelFitted
from bayesjoint.reports.multilevel.predictions import categories_of, columns_read, distributions_on
from bayesjoint.reports.population import Population

#: The rows of each group that are evaluated under every draw. See `approximately_averaged`.
_SAMPLED_ROWS = 100


def marginal_effects(
    fitted: MultilevelFitted,
    outcome: str | None = None,
    covariates: str | Sequence[str] | None = None,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the average effect of covariates on the response's mean, over the rows and the distribution of groups.

    The contrasts are those of `JointFit.marginal_effects`. A covariate acts through every formula that has it.

    Parameters
    ----------
    outcome : str, optional
        The response.
    covariates : str or sequence of str, optional
        By default all but the columns of groups and of spatial effects.
    data : DataFrame, optional
        The population, by default the fitted rows.
    weights : str, optional
        A column of survey weights, by default that of ``survey=``. They multiply any frequency weights.
    by : str, optional
        A column within whose levels to average.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (covariate, contrast), an ordinal response's
        category, and any ``by``.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.Multilevel("Reaction ~ Days + (Days | Subject)", bj.datasets.load("sleep"), family="gaussian").fit()
    >>> fit.marginal_effects()["estimate"].round(1).tolist()
    [10.5]
    """
    specification = fitted.specification
    check_choice("outcome", specification.response if outcome is None else outcome, [specification.response])
    columns = list(dict.fromkeys(columns_read(specification, "averaged")))
    predictors = list(specification.layout.predictors.values())
    if covariates is None:
        covariates = [name for name in columns if not any(name in each.grouping_columns for each in predictors)]
    frame = specification.covariates(data, columns)
    population = replace(Population.of(specification, frame, data, weights, by), sampled=_SAMPLED_ROWS)
    population.require(columns)

    def mean_at(name: str, place: int, values: object) -> RowFunction:
        means = distributions_on(specification, frame.assign(**{name: values}), "averaged").means
        return lambda coefficients, rows: means(coefficients, rows)[..., place]

    rows = specification.rows
    tables = {}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        check_choice("covariate", name, columns)
        for place, category in enumerate(categories_of(specification)):
            mean = partial(mean_at, name, place)
            slope = partial(Stencil.slope, function_at=mean, points=frame[name].to_numpy())
            covariate = Covariate(name, frame, specification.layout, predictors, mean, slope)
            for contrast, function in covariate.contrasts(rows.frame, rows.weights, fitted.draws.typical).items():
                tables[name, contrast, category] = population.table(fitted, function, level)
    return effects_table(tables, specification.response, by)
