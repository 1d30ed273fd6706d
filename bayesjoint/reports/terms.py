"""Tables and figures of a model's terms: its coefficients and its smooths."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table
from bayesjoint.errors import InputError, listing
from bayesjoint.numerics.linear_algebra import forced_inverse
from bayesjoint.reports import smooth_grids
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.smooth_test import smooth_p_value
from bayesjoint.reports.tables import STATISTICS, term_index
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.layout import Layout, Placed
from bayesjoint.terms.smooth import Smooth

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """
    labels, function = fitted.specification.natural_coefficients()
    table = pd.DataFrame(fitted.draws.analytic(function, level).T, term_index(labels), STATISTICS)
    if fitted.chains is not None:
        return table
    table.loc[table["se"] == 0, ["se", "lower", "upper"]] = np.nan  # Held at a limit.
    return table.assign(p_value=2 * ndtr(-abs(table["estimate"] / table["se"])))


def smoothing_parameters(fitted: Fitted[Specification]) -> pd.Series:
    """Give each penalty's strength, by (equation, term)."""
    index = term_index(fitted.specification.layout.penalty_labels())
    return pd.Series(fitted.estimate.smoothing_parameters, index, name="smoothing_parameter")


def smooth_p_values(fitted: Fitted[Specification]) -> dict[Placed, float]:
    """Test each smooth function of covariates for being zero."""
    layout = fitted.specification.layout
    penalty = fitted.estimate.smoothing_parameters @ layout.penalties
    return {term: smooth_p_value(fitted.estimate, term.positions, penalty[term.positions]) for term in curves(layout)}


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
    edf = 1 - penalty * np.diag(forced_inverse(forced_inverse(fitted.estimate.covariance) + np.diag(change)))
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
    return _effect(fitted, found[0][0], data, level)


def _effect(fitted: Fitted[Specification], placed: Placed, data: Table | None, level: float) -> pd.DataFrame:
    smooth = placed.term
    if not isinstance(smooth, Smooth):
        raise InputError(f"{smooth.label} is not a function of covariates. Use predict().")
    specification = fitted.specification
    names = list(dict.fromkeys(smooth.coordinates.columns))
    if data is None:
        points, index = smooth_grids.grid(smooth, specification.rows.frame[names].dropna())
    else:
        points, index = smooth_grids.rows(smooth, specification.covariates(data, names))
    curve, with_mean = smooth_grids.columns(specification.layout, placed, smooth, points)
    values = fitted.draws.linear(with_mean, level)
    shift = fitted.draws.linear(curve, None)[0] - values[0]
    return pd.DataFrame((values + np.outer([1, 0, 1, 1], shift)).T, index, STATISTICS)


def plot_smooths(
    fitted: Fitted[Specification], terms: str | Sequence[str] | None = None, *, level: float = 0.95
) -> "Figure":
    """Plot the smooth terms: curves with bands and a rug, surfaces, maps and effects by level.

    Parameters
    ----------
    terms : str or sequence of str, optional
        Which to draw, each as ``"term"`` or ``"equation: term"``. The default is all.
    level : float
        The probability in each band.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from bayesjoint.reports.plots.smooths import draw_smooths

    chosen = curves(fitted.specification.layout)
    if terms is not None:
        keys = [terms] if isinstance(terms, str) else terms
        chosen = [placed for key in keys for placed, _ in fitted.specification.layout.find_smooths(key)]
    if not chosen:
        raise InputError("the model has no smooth terms to plot.")
    return draw_smooths([(placed, _effect(fitted, placed, None, level)) for placed in chosen], fitted.specification)
