"""The plot of predictions: which columns each kind of model reads for it, and how it predicts them."""

from collections.abc import Mapping
from functools import partial, singledispatch
from typing import Any

import pandas as pd

from bayesjoint.errors import check_choice
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.joint import predictions as joint
from bayesjoint.reports.marked.tables import curves
from bayesjoint.reports.multilevel import predictions as multilevel
from bayesjoint.reports.plots import style
from bayesjoint.reports.plots.predictions import Predictions, predictions_figure
from bayesjoint.reports.survival import predictions as survival
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.groups.specification import GroupedSpecification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.survival.curves import CURVES
from bayesjoint.specifications.survival.specification import SurvivalSpecification


def plot_predictions(
    fitted: Fitted[Specification],
    /,
    covariate: str,
    by: str | None = None,
    *,
    values: Mapping[str, object] | None = None,
    quantity: str | None = None,
    level: float = 0.95,
    ax: style.Panels = None,
    **options: Any,
) -> style.Figure:
    """Plot ``predict()`` along a covariate, for a row whose other covariates are typical.

    Each of those is at its median, or a factor at its commonest level, and a new figure lists them. Group effects
    are averaged over, unless a group's column is named.

    Parameters
    ----------
    covariate : str
        A column. For a survival model it may be the time, which is otherwise held like the others. For a marked
        process it is the time, and the plot is of the population's means.
    by : str, optional
        A second column, with a curve for each level, or for a number at its 10th, 50th and 90th percentiles.
    values : dict, optional
        Other values: a list for ``covariate`` or ``by``, and one value for a column that is held.
    quantity : str, optional
        One column of ``predict()``, such as a response. By default there is a panel for each that changes.
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.
    **options
        Passed to ``predict()``, such as ``kind`` or ``times``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary("preterm ~ smoker + age + s(gained)", bj.datasets.load("births")).fit()
    >>> fit.plot_predictions("gained", by="smoker", values={"age": 30}).get_supxlabel().split()
    ['At', 'age', '=', '30']
    """
    varied = [covariate] if by is None else [covariate, by]
    values = values or {}
    specification = fitted.specification
    if isinstance(specification, GroupedSpecification):
        options.setdefault(
            "groups", "averaged" if _factors(specification).isdisjoint([*varied, *values]) else "conditional"
        )
    predictions = _predictions(specification, fitted, options)
    return predictions_figure(specification, predictions, varied, values, quantity, level, ax)


def _factors(specification: GroupedSpecification) -> set[str]:
    return set(specification.group_columns("conditional")) - set(specification.group_columns("averaged"))


@singledispatch
def _predictions(specification: Specification, fitted: Fitted[Any], options: dict[str, Any]) -> Predictions:
    raise NotImplementedError


@_predictions.register
def _joint(specification: JointSpecification, fitted: Fitted[Any], options: dict[str, Any]) -> Predictions:
    equations = specification.equations
    kind = options.get("kind", "mean")
    columns = joint.columns_read(equations, kind, options.get("given"))
    if kind in ("mean", "marginal", "conditional", "joint"):
        kind = "probability" if all(family.categories is not None for family in equations.families) else "mean"
    return Predictions(columns, (), partial(joint.predict, fitted, **options), kind)


@_predictions.register
def _multilevel(specification: MultilevelSpecification, fitted: Fitted[Any], options: dict[str, Any]) -> Predictions:
    columns = multilevel.columns_read(specification, options["groups"])
    kind = options.get("kind", "mean")
    if kind == "mean" and (specification.family.categories is not None or specification.family.takes_trials):
        kind = "probability"
    return Predictions(columns, _factors(specification), partial(multilevel.predict, fitted, **options), kind)


@_predictions.register
def _survival(specification: SurvivalSpecification, fitted: Fitted[Any], options: dict[str, Any]) -> Predictions:
    kind = options.get("kind", "survival")
    equations = list(specification.links) if kind == "link" else [options.get("equation", "event")]
    columns = specification.columns_read(equations, options["groups"])
    time = specification.equations.columns.time
    if kind in CURVES and options.get("times") is None:
        columns.append(time)
    return Predictions(columns, _factors(specification), partial(survival.predict, fitted, **options), kind, time)


@_predictions.register
def _marked(specification: MarkedSpecification, fitted: Fitted[Any], options: dict[str, Any]) -> Predictions:
    for name in options:
        check_choice("option", name, [])

    def means(points: pd.DataFrame, **intervals: Any) -> pd.DataFrame:
        return curves(fitted, points, **intervals)[["log_intensity", "mean"]]

    return Predictions(specification.columns.times, (), means, "population's curve")
