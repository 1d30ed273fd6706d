"""The average effects of covariates on a response's mean."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from bayesjoint.data.columns import Table
from bayesjoint.errors import check_choice, located
from bayesjoint.reports.contrasts import Covariate, effects_table
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.effects import known_by, means_of, read_population
from bayesjoint.reports.partitioned import over_partitions


@over_partitions
def marginal_effects(
    fitted: JointFitted,
    outcome: str,
    covariates: str | Sequence[str] | None = None,
    *,
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the average direct effect of covariates on an outcome's mean, which for a binary one is its probability.

    A numeric covariate gets the mean derivative. A factor or a 0/1 covariate gets the mean change from
    its first level to each other one. A covariate along which the predictor jumps, as in ``I(age >= 35)``, gets
    the mean change when every row's value rises by the amount in the contrast's label: 1 for ages and counts,
    and otherwise a rounded standard deviation.

    Parameters
    ----------
    outcome : str
        A response.
    covariates : str or sequence of str, optional
        Columns of its equation. By default all but those of random and spatial effects.
    data, weights, by, level
        As for `ate`.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (covariate, contrast), an ordinal outcome's
        category, and any ``by``.

    Notes
    -----
    With m the outcome's mean and weights w, a slope is::

        Σ w ∂m(x)/∂x / Σ w

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary(["low_weight ~ smoker + gained", "preterm ~ smoker"], bj.datasets.load("births")).fit()
    >>> fit.marginal_effects("low_weight")["estimate"].round(3).to_dict()
    {('smoker', '1 - 0'): 0.05, ('gained', 'slope'): -0.002}
    """
    specification = fitted.specification
    check_choice("outcome", outcome, specification.structure.responses)
    equations = specification.equations
    columns = equations.columns_of([outcome])
    predictors = [specification.layout.predictors[name] for name in equations.margins[outcome].equations]
    if covariates is None:
        covariates = [name for name in columns if not any(name in each.grouping_columns for each in predictors)]
    if known := known_by(specification, by, outcome):
        known = list(dict.fromkeys([*known, *specification.structure.ancestors(outcome)]))
    needed = equations.columns_of(equations.involved([outcome, *known]))
    population = read_population(specification, data, needed + known, weights, by, [outcome, *known])
    population.require([name for name in needed if name not in known or name in columns])
    categories = means_of(fitted, population.frame, outcome)
    rows = specification.rows
    active = equations.active(rows.frame)[outcome]
    tables = {}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        with located(f"Equation {outcome!r}"):
            check_choice("covariate", name, columns)
        for category, means in categories.items():
            mean_at = partial(means.changed, outcome, name, known=known)
            slope_by = partial(means.slope, outcome, name, known=known)
            covariate = Covariate(name, population.frame, specification.layout, predictors, mean_at, slope_by)
            contrasts = covariate.contrasts(rows.frame[active], rows.weights[active], fitted.draws.typical)
            for contrast, function in contrasts.items():
                tables[name, contrast, category] = population.table(fitted, function, level)
    return effects_table(tables, outcome, by)
