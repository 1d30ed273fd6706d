"""Each grouping factor's share of a multilevel model's variance."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesjoint.arrays import Floats
from bayesjoint.reports.groups.tables import at_boundary
from bayesjoint.reports.multilevel import MultilevelFitted
from bayesjoint.reports.multilevel.parameters import mean_over_rows
from bayesjoint.reports.tables import Estimates
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification


def icc(fitted: MultilevelFitted, *, level: float = 0.95, draws: bool = False) -> Estimates:
    """Tabulate each grouping factor's share of the latent variance, given the covariates.

    With random slopes a factor's variance is its mean over the fitted rows, or their binomial trials (Johnson
    2014). The residual variance is the latent error's for categories and for one trial, and that of the link of y for
    a continuous response. For counts it is log(1 + variance / mean²), at the fitted rows' exposures and without extra
    zeros (Nakagawa, Johnson and Schielzeth 2017).

    Parameters
    ----------
    level, draws
        As for `group_sd`.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` by group. The correlation of two rows in one inner
        group is the sum of its share and those of the groups around it.

    Notes
    -----
    With σ² the variance of a factor's effects on the predictor::

        ICC = σ² / (Σ σ² + the residual variance)

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.Multilevel("Reaction ~ Days + (Days | Subject)", bj.datasets.load("sleep"), family="gaussian").fit()
    >>> fit.icc()["estimate"].round(2).tolist()
    [0.72]
    """
    specification = fitted.specification
    covariances = specification.covariances
    units = specification.rows.weights * specification.observations.trials
    moments = [matrix.T * (units / units.sum()) @ matrix for matrix in specification.loglik.matrices]
    names = pd.Index(dict.fromkeys(c.group for c in covariances), name="group")

    def function(coefficients: Floats) -> Floats:
        variances = np.zeros((len(coefficients), len(names)))
        for c, moment in zip(covariances, moments, strict=True):
            factor = c.factor(coefficients[:, c.positions].T)
            variances[:, names.get_loc(c.group)] += np.einsum("ij,ikd,jkd->d", moment, factor, factor)
        return np.asarray(
            variances / (variances.sum(axis=1, keepdims=True) + _residual_variance(specification, coefficients))
        )

    table = fitted.draws.table(function, names, level, draws)
    return table if draws else at_boundary(table)


def _residual_variance(specification: MultilevelSpecification, coefficients: Floats) -> Floats:
    """Give it (draws, 1) at the mean of the responses that are not extra zeros."""
    equations = specification.equations
    mean = np.array(specification.null.mean)
    if equations.zeros:
        mean = mean / mean_over_rows(specification, equations.zeros, lambda logit: expit(-logit))(coefficients)
    variance = partial(specification.family.latent_variance, mean)
    name = equations.margin.dispersion
    return mean_over_rows(specification, name, variance)(coefficients) if name else variance(np.zeros(1))
