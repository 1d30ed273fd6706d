"""Simulated quantile residuals, which check a multilevel model's family and formulas."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.groups.tables import WithGroupEffects
from bayesjoint.reports.multilevel import MultilevelFitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.plots.residuals import Checked, residuals_figure


def residuals(fitted: MultilevelFitted, *, random_seed: int | None = 0) -> pd.DataFrame:
    """Give quantile residuals (Dunn and Smyth 1996) under one simulation of the group effects, given the data.

    If the model is right they are independent standard normal values, also within a group (Waagepetersen 2006). Under
    the effects' modes they would be too small. A count or a category gets a random place within its jump.

    Parameters
    ----------
    random_seed : int, optional
        The seed of the effects and of those places.

    Returns
    -------
    DataFrame
        One column named for the response.
    """
    specification = fitted.specification
    values, _ = _simulated(fitted, generator(random_seed))
    return pd.DataFrame({specification.response: values}, specification.rows.frame.index)


def plot_residuals(fitted: MultilevelFitted, *, random_seed: int | None = 0, ax: style.Panels = None) -> style.Figure:
    """Plot the `residuals` against normal quantiles, and against the predictor with its group effects.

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
    specification = fitted.specification
    values, vector = _simulated(fitted, generator(random_seed))
    columns = specification.distributions.columns[specification.response]
    predictor = specification.equations.margin.as_reported(specification.layout, columns)(vector)
    family = specification.family
    binary = (specification.observations.y, family.link.inverse(predictor)) if family.binary else None
    checked = Checked(specification.response, values, predictor, specification.rows.weights, binary)
    return residuals_figure([checked], ax)


def _simulated(fitted: MultilevelFitted, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Give the residuals, and the coefficients and effects under which they are taken."""
    draws = fitted.complete_draws
    vector = draws.given_estimates(rng) if isinstance(draws, WithGroupEffects) else draws.one_vector(rng)
    seen = fitted.specification.observations
    distribution = fitted.specification.distributions.at(vector[None])
    return distribution.residuals(seen, rng.random(len(seen.y)))[0], vector
