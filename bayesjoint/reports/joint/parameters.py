"""The dependence and the dispersions of a joint model, averaged over its rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.numerics.row_functions import averaged
from bayesjoint.reports.averaging import mean_of
from bayesjoint.reports.dependence import dependence_table
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.tables import STATISTICS, term_index
from bayesjoint.specifications.joint.specification import JointSpecification


def dependence(fitted: JointFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the dependence of each pair of responses, averaged over the fitted rows.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A row for each pair: ``estimate``, ``se``, ``lower`` and ``upper`` of the correlation, or of the
        copula's parameter, and Kendall's ``tau`` with ``tau_lower`` and ``tau_upper``.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.JointBinary(["low_weight ~ smoker + gained", "preterm ~ smoker"], bj.datasets.load("births")).fit()
    >>> fit.dependence()["estimate"].round(2).to_dict()
    {'low_weight~preterm': 0.8}
    """
    specification = fitted.specification
    return dependence_table(fitted.draws, mean_dependence(fitted), specification.equations.pairs, level)


def dependence_covariates(specification: JointSpecification) -> tuple[pd.DataFrame, Floats]:
    """Give the fitted rows in which the dependence is known, with their weights. One row stands for a constant one."""
    rows = specification.rows
    names = specification.equations.dependence_columns
    frame, weights = (names and rows.tally(names)) or (rows.frame[names], rows.weights)
    known = frame.notna().all(axis=1).to_numpy() if names else np.arange(len(frame)) == 0
    return frame[known], weights[known]


def mean_dependence(fitted: JointFitted) -> Callable[[Floats], Floats]:
    """Make the function that gives each pair's parameter and then each one's tau, averaged over the rows."""
    specification = fitted.specification
    frame, weights = dependence_covariates(specification)
    mean = mean_of(fitted, specification.probabilities(frame).pairwise(), weights)
    return lambda coefficients: mean(coefficients)[:, 0]


def dispersion(fitted: JointFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each response's second parameter, averaged over the fitted rows in which the response is seen.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` of the ``sd``, ``shape``, ``precision`` or ``size``, indexed by
        (response, parameter). A lognormal response's is the standard deviation of its logarithm.
    """
    margins = fitted.specification.equations.margins
    found = {
        (name, str(margin.family.dispersion)): fitted.draws.summarize(
            _mean_dispersion(fitted.specification, margin.dispersion), level
        )[:, 0]
        for name, margin in margins.items()
        if margin.dispersion
    }
    return pd.DataFrame(list(found.values()), term_index(list(found), ["response", "parameter"]), STATISTICS, float)


def _mean_dispersion(specification: JointSpecification, equation: str) -> Callable[[Floats], Floats]:
    rows = specification.rows
    equations = specification.equations
    names = equations.formulas[equation].columns
    seen = equations.active(rows.frame)[equation] if names else np.arange(len(rows.frame)) == 0
    frame, weights = (names and rows.tally(names, equations.rules.get(equation))) or (
        rows.frame[seen],
        rows.weights[seen],
    )
    columns = specification.layout.columns(equation, frame)
    return averaged(lambda coefficients, part: np.exp(columns.take(part)(coefficients)), weights)
