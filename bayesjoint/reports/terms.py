"""Tables of a model's terms: its coefficients and its smooths."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, require_complete
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.numerics.linear_algebra import forced_inverse
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.smooth_test import smooth_p_value
from bayesjoint.reports.tables import STATISTICS, term_index
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.blocks import Dense
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout, Placed
from bayesjoint.terms.parametric import INTERCEPT
from bayesjoint.terms.smooth import Smooth

_CURVE_POINTS = 200
SURFACE_POINTS = 40


def coefficients(fitted: Fitted[Specification], *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the parametric terms.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower``, ``upper`` and, for a fit, the Wald ``p_value``, indexed by (equation, term).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
    >>> model.fit().coefficients().loc["preterm", "estimate"].round(2).to_dict()
    {'Intercept': -0.75, 'smoker': 0.14, 'age': -0.02}
    """
    labels, function = fitted.specification.natural_coefficients()
    table = pd.DataFrame(fitted.draws.analytic(function, level).T, term_index(labels), STATISTICS)
    if fitted.chains is not None:
        return table
    table.loc[table["se"] == 0, ["se", "lower", "upper"]] = np.nan  # Held at a limit.
    return table.assign(p_value=2 * stdtr(fitted.estimate.degrees_of_freedom, -abs(table["estimate"] / table["se"])))


def reference_levels(layout: Layout) -> list[str]:
    """Give a summary's line on the levels with which coefficients compare the others, if there are any."""
    factors = (factor for predictor in layout.predictors.values() for factor in predictor.parametric.coding.factors)
    found = dict.fromkeys(
        f"{each.expression.text} = {each.reference}" for each in factors if each.reference is not None
    )
    return [f"  reference levels: {'; '.join(found)}"] if found else []


def smoothing_parameters(fitted: Fitted[Specification]) -> pd.Series:
    """Give each penalty's strength, by (equation, term)."""
    index = term_index(fitted.specification.layout.penalty_labels())
    return pd.Series(fitted.estimate.smoothing_parameters, index, name="smoothing_parameter")


def smooth_p_values(fitted: Fitted[Specification]) -> dict[Placed, float]:
    """Test each smooth function of covariates for being zero."""
    layout = fitted.specification.layout
    penalty = fitted.estimate.smoothing_parameters @ layout.penalties
    found = {}
    for placed in curves(layout):
        try:
            found[placed] = smooth_p_value(fitted.estimate, placed.positions, penalty[placed.positions])
        except InputError as error:
            warn(f"'{placed.owner}: {placed.term.label}' has no p-value: {error}", DataWarning)
    return found


def smooths_table(layout: Layout, edf: Floats, strengths: Floats, p_values: Mapping[Placed, float]) -> pd.DataFrame:
    """Give each penalized term a row in each of its equations."""
    labels = []
    rows = []
    for placed in layout.penalized:
        own = strengths[placed.penalty_positions]
        strength = own[0] if len(own) == 1 else tuple(own.tolist())
        row = (edf[placed.positions].sum(), strength, p_values.get(placed, np.nan))
        labels += [(equation, placed.term.label) for equation in placed.equations]
        rows += [row] * len(placed.equations)
    return pd.DataFrame(rows, term_index(labels), ["edf", "smoothing_parameter", "p_value"])


def posterior_smooths(fitted: Fitted[Specification]) -> pd.DataFrame:
    """Tabulate the smooth terms.

    Returns
    -------
    DataFrame
        The posterior median ``smoothing_parameter`` (a tuple for a tensor product) and the ``edf`` at that
        value, indexed by (equation, term).
    """
    layout = fitted.specification.layout
    medians = np.median(fitted.smoothing_draws, axis=0)
    penalty = medians @ layout.penalties
    change = penalty - fitted.estimate.smoothing_parameters @ layout.penalties
    edf = 1 - penalty * np.diag(forced_inverse(forced_inverse(fitted.estimate.full_covariance) + np.diag(change)))
    return smooths_table(layout, edf, medians, {}).drop(columns="p_value")


def curves(layout: Layout) -> list[Placed]:
    """List the penalized terms that are functions of covariates."""
    return [placed for placed in layout.smooths if isinstance(placed.term, Smooth)]


def smooth_effect(
    fitted: Fitted[Specification], equation: str, term: str, data: Table | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Tabulate one smooth term on the scale of its predictor.

    A term that sums to zero has the uncertainty of the intercept added to its interval, which gives
    better coverage where the curve is nearly straight (Marra and Wood 2012).

    Parameters
    ----------
    equation, term : str
        As in ``smooths()``.
    data : DataFrame, optional
        Where to evaluate it. The default is a grid over the fitted values, or each level.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the covariates. With a numeric ``by``
        it is the effect of one unit of that variable.
    """
    found = fitted.specification.layout.find_smooths(f"{equation}: {term}")
    if len(found) > 1:
        raise InputError(f"{term} has several curves. Name one of {listing(p.term.label for p, _ in found)}.")
    return effect_table(fitted, found[0][0], data, level)


def effect_table(fitted: Fitted[Specification], placed: Placed, data: Table | None, level: float) -> pd.DataFrame:
    """Give `smooth_effect` for a term of the layout."""
    smooth = placed.term
    if not isinstance(smooth, Smooth):
        raise InputError(f"{smooth.label} is not a function of covariates. Use predict().")
    specification = fitted.specification
    names = list(dict.fromkeys(smooth.coordinates.columns))
    if data is None:
        points = _grid(smooth, specification.rows.frame[names].dropna())
    else:
        frame = specification.covariates(data, names)
        require_complete(frame)
        distinct, index = smooth.coordinates(frame)
        points = distinct[index]
    curve, with_mean = _columns(specification.layout, placed, smooth, points)
    values = fitted.draws.linear(with_mean, level)
    shift = fitted.draws.linear(curve, None)[0] - values[0]
    return pd.DataFrame((values + np.outer([1, 0, 1, 1], shift)).T, _labels(smooth, points), STATISTICS)


def _grid(smooth: Smooth, frame: pd.DataFrame) -> Floats:
    """Give each level, a grid over the first two covariates with any others at their medians, or both."""
    if smooth.coordinates.levels is not None:
        return np.arange(len(smooth.coordinates.levels), dtype=float)[:, None]
    points, index = smooth.coordinates(frame)
    numeric = points.T[: len(smooth.coordinates.numeric)]
    count = _CURVE_POINTS if len(numeric) == 1 else SURFACE_POINTS
    axes = [np.linspace(x.min(), x.max(), count) if j < 2 else [np.median(x[index])] for j, x in enumerate(numeric)]
    if groups := smooth.coordinates.groups:
        axes.append(np.arange(len(groups), dtype=float))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _labels(smooth: Smooth, points: Floats) -> pd.Index:
    coordinates = smooth.coordinates
    axes = [pd.Index(points[:, j], name=covariate.text) for j, covariate in enumerate(coordinates.numeric)]
    if groups := coordinates.groups:
        name = ":".join(factor.text for factor in coordinates.grouping)
        axes.append(pd.Index([groups[int(code)] for code in points[:, -1]], name=name))
    return pd.MultiIndex.from_arrays(axes) if len(axes) > 1 else axes[0]


def _columns(layout: Layout, placed: Placed, smooth: Smooth, points: Floats) -> tuple[Columns, Columns]:
    """Give the term at the points, and the same with the intercept if the term sums to zero."""
    index = points[:, 0].astype(np.intp) if smooth.basis is None else np.arange(len(points))
    one_unit = 1 / math.prod(multiplier.typical for multiplier in smooth.multipliers)
    block = smooth.at(points, index, np.full(len(points), one_unit))
    unit = layout.predictors[placed.equations[0]].unit if layout.predictors else 1.0
    curve = Columns(((block, placed.positions),), np.zeros(len(points))).in_unit(unit)
    intercept = (placed.equations[0], INTERCEPT)
    if not smooth.sums_to_zero or intercept not in layout.owners:
        return curve, curve
    level = Dense(np.full((len(points), 1), unit)), np.array([layout.owners.index(intercept)])
    return curve, Columns((*curve.pieces, level), curve.offset)
