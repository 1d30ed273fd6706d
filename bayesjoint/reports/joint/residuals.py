"""Quantile residuals, which check each margin of a joint model."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats
from bayesjoint.numerics.row_functions import at_one
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.plots.residuals import Checked, residuals_figure


def residuals(fitted: JointFitted, *, random_seed: int | None = 0) -> pd.DataFrame:
    """Give the quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right.

    Each is Φ⁻¹ of the response's distribution function, given the responses that select it or are its covariates.
    A discrete or censored value gets a random place within its jump. A posterior uses its mean.

    Parameters
    ----------
    random_seed : int, optional
        The seed of those places.

    Returns
    -------
    DataFrame
        A column for each response, with NaN where it is not seen.
    """
    specification = fitted.specification
    frame = specification.read(None, specification.equations.columns, as_observed=True)
    rng = generator(random_seed)
    found = pd.DataFrame(np.nan, frame.index, specification.structure.responses)
    for name in found:
        seen = frame[name].notna().to_numpy()
        y = specification.equations.margins[name].numbers(frame.loc[seen, name])
        found.loc[seen, name] = _residuals(fitted, frame[seen], name, y, rng.random(seen.sum()))
    return found


def _residuals(fitted: JointFitted, frame: pd.DataFrame, name: str, y: Floats, shares: Floats) -> Floats:
    specification = fitted.specification
    known = specification.structure.history(name)[:-1]
    if specification.equations.binary:
        one = _probability(fitted, frame, name)
        return np.asarray(np.where(y == 1, -ndtri(one * (1 - shares)), ndtri((1 - one) * shares)))
    function = specification.distributions(frame).by_row(
        name, known, lambda each, rows: each.residual(y[rows], shares[rows])
    )
    return at_one(function, fitted.draws.typical, len(frame))


def _probability(fitted: JointFitted, frame: pd.DataFrame, name: str) -> Floats:
    """Give a binary response's chance of a 1, given the responses that come before it."""
    specification = fitted.specification
    known = specification.structure.history(name)[:-1]
    if specification.equations.binary:
        function = specification.probabilities(frame).mean(name, known=known)
    else:
        function = specification.distributions(frame, fitted.draws.typical).conditional(name, [], known)
    return at_one(function, fitted.draws.typical, len(frame))


def plot_residuals(fitted: JointFitted, *, random_seed: int | None = 0, ax: style.Panels = None) -> style.Figure:
    """Plot each response's `residuals` against normal quantiles, and against its predictor.

    A bend in the first panel calls for another family. In the second, a trend calls for a smooth and a fan for
    ``dispersion=``. The lines there are the mean and ±2 standard deviations. Rows count by their weights. For a
    binary response the first panel has the observed share of 1s against the fitted probability, in up to twelve bins.

    Parameters
    ----------
    random_seed : int, optional
        As for `residuals`.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = residuals(fitted, random_seed=random_seed)
    return residuals_figure([_checked(fitted, name, table[name].to_numpy()) for name in table], ax)


def _checked(fitted: JointFitted, name: str, values: Floats) -> Checked:
    specification = fitted.specification
    seen = ~np.isnan(values)
    frame = specification.rows.frame[seen]
    predictor = specification.link_columns(name, frame)(fitted.draws.typical)
    is_binary = specification.equations.margins[name].family.binary
    binary = (frame[name].to_numpy(float), _probability(fitted, frame, name)) if is_binary else None
    return Checked(name, values[seen], predictor, specification.rows.weights[seen], binary)
