"""The covariances between a marked process's timing scores and its value scores."""

from typing import Literal, TypedDict, Unpack

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, InputError, check_choice, warn
from bayesjoint.numerics.linear_algebra import forced_inverse
from bayesjoint.reports.draws import GaussianApproximation, normal_statistics
from bayesjoint.reports.marked.tables import MarkedFitted
from bayesjoint.reports.tables import STATISTICS, Estimates
from bayesjoint.specifications.marked.fitting import pivots_of

#: Below this many subjects for each parameter, the sum of squared scores gives intervals that are too wide.
_SUBJECTS_PER_PARAMETER = 4
_STEP = 1e-6


class Options(TypedDict, total=False):
    """The options that only some kinds of result take."""

    information: Literal["observed", "scores"]
    draws: bool


def cross_covariances(fitted: MarkedFitted, *, level: float = 0.95, **options: Unpack[Options]) -> Estimates:
    """Tabulate the covariances between the timing scores and the value scores.

    Parameters
    ----------
    level : float
        The probability in each interval.
    **options
        For a fit, ``information``: its intervals come from the covariance in the tangent space of the
        constraints, with the ``"observed"`` penalized information (the default) or the paper's sum of
        squared ``"scores"``, which is far too wide unless subjects well outnumber parameters. For a posterior
        or a bootstrap, ``draws=True`` gives the draws.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (u, v).
    """
    return _table(fitted, level, options, correlations=False)


def cross_correlations(fitted: MarkedFitted, *, level: float = 0.95, **options: Unpack[Options]) -> Estimates:
    """Tabulate the correlations between the timing scores and the value scores.

    Parameters
    ----------
    level, **options
        As for `cross_covariances`.

    Returns
    -------
    DataFrame
        As for `cross_covariances`.

    References
    ----------
    Gervini and Baur (2018).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> columns = {"subject": "subject", "time": "time", "value": "value"}
    >>> fit = bj.MarkedProcess(bj.datasets.load("visits"), **columns, domain=(0, 1), components=(1, 1)).fit()
    >>> fit.cross_correlations()["estimate"].round(1).tolist()
    [0.8]
    """
    return _table(fitted, level, options, correlations=True)


def _table(fitted: MarkedFitted, level: float, options: Options, *, correlations: bool) -> Estimates:
    rotated = fitted.specification.rotated
    timing = fitted.specification.parameters.components[0]

    def cross(vectors: Floats) -> Floats:
        found = rotated(vectors)
        with np.errstate(invalid="ignore"):
            factor = found.factor / found.sds[..., None] if correlations else found.factor
        return np.asarray(factor[:, :timing] @ factor[:, timing:].mT).reshape(len(vectors), -1)

    index = pd.MultiIndex.from_product(rotated.score_names, names=["u", "v"])
    if options.keys() - {"information"} or not isinstance(fitted.draws, GaussianApproximation):
        for name in options:
            check_choice("option for this kind of result", name, ["draws"])
        return fitted.draws.table(cross, index, level, options.get("draws", False))
    information = options.get("information", "observed")
    check_choice("information", information, ("observed", "scores"))
    covariance = fitted.estimate.covariance if information == "observed" else _from_scores(fitted)
    mode = fitted.estimate.coefficients
    steps = _STEP * np.eye(len(mode))
    estimate = cross(mode[None])[0]
    slopes = (cross(mode + steps) - cross(mode - steps)) / (2 * _STEP)
    _, se, *ends = normal_statistics(estimate, (covariance @ slopes * slopes).sum(axis=0), level)
    if correlations:  # On Fisher's scale, so that the interval stays within ±1.
        with np.errstate(all="ignore"):
            ends = [np.tanh(np.arctanh(estimate) + (end - estimate) / (1 - estimate**2)) for end in ends]
    return pd.DataFrame(np.column_stack([estimate, se, *ends]), index, STATISTICS)


def _from_scores(fitted: MarkedFitted) -> Floats:
    """Give the paper's covariance. Our free coordinates span its tangent space, so it needs no projection."""
    free = ~pivots_of(fitted.estimate)
    scores = fitted.specification.loglik.scores(fitted.estimate.coefficients)
    covariance = np.zeros((len(free),) * 2)
    counts = f"{len(scores.values):,} subjects for {free.sum()} parameters"
    cure = "Use the default or bootstrap()."
    if len(scores.values) <= free.sum():
        raise InputError(f"information='scores' is singular with {counts}. {cure}")
    if len(scores.values) < _SUBJECTS_PER_PARAMETER * free.sum():
        warn(f"With {counts}, information='scores' gives intervals far too wide. {cure}", DataWarning)
    covariance[np.ix_(free, free)] = forced_inverse(scores.products(scores.weights)[np.ix_(free, free)])
    return covariance
