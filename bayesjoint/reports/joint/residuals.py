"""Quantile residuals, which check each margin of a joint model."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.arrays import Floats
from bayesjoint.numerics.row_functions import at_one
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.plots.residuals import draw_residuals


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
        found.loc[seen, name] = _residuals(fitted, frame[seen], name, rng.random(seen.sum()))
    return found


def _residuals(fitted: JointFitted, frame: pd.DataFrame, name: str, shares: Floats) -> Floats:
    specification = fitted.specification
    known = specification.structure.history(name)[:-1]
    y = specification.equations.margins[name].numbers(frame[name])
    if specification.equations.binary:
        one = at_one(specification.probabilities(frame).mean(name, known=known), fitted.draws.typical, len(frame))
        return np.asarray(np.where(y == 1, -ndtri(one * (1 - shares)), ndtri((1 - one) * shares)))
    function = specification.distributions(frame).by_row(
        name, known, lambda each, rows: each.residual(y[rows], shares[rows])
    )
    return at_one(function, fitted.draws.typical, len(frame))


def plot_residuals(fitted: JointFitted, *, random_seed: int | None = 0) -> style.Figure:
    """Plot each response's `residuals` against normal quantiles, and against its predictor.

    A bend in the first panel calls for another family. In the second, a trend calls for a smooth and a fan for
    ``dispersion=``. The lines there are the mean and ±2 standard deviations. Rows count by their weights.

    Parameters
    ----------
    random_seed : int, optional
        As for `residuals`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = residuals(fitted, random_seed=random_seed)
    specification = fitted.specification
    rows = specification.rows
    with style.panels(2 * table.shape[1], 2) as (figure, panels):
        for name, normal, along in zip(table, panels[::2], panels[1::2], strict=True):
            seen = table[name].notna().to_numpy()
            values = table[name].to_numpy()[seen]
            predictor = specification.link_columns(name, rows.frame[seen])(fitted.draws.typical)
            draw_residuals(normal, along, name, values, predictor, rows.weights[seen])
    return figure
