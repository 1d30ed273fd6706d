"""The tables of a marked process: its curves, its scores' covariance, and predictions for subjects."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_numbers, refuse_durations, require_complete
from bayesjoint.errors import InputError, check_count
from bayesjoint.numerics.row_functions import Selection
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.tables import STATISTICS, side_by_side, term_index
from bayesjoint.specifications.marked.parameters import Identified
from bayesjoint.specifications.marked.process import Process
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.marked.subjects import Subjects

_GRID_POINTS = {1: 101, 2: 25}

type MarkedFitted = Fitted[MarkedSpecification]
#: A function of the parameters and of scores (draws, subjects, p).
type _OfSubjects = Callable[[Identified, Floats], Floats]
type Points = ArrayLike | pd.DataFrame | None


def noise_sd(fitted: MarkedFitted) -> float:
    """Give the standard deviation of a value around its subject's trajectory."""
    return float(_identified(fitted, lambda found: found.noise, None)[0])


def curves(fitted: MarkedFitted, points: Points = None, *, interval: bool = False, level: float = 0.95) -> pd.DataFrame:
    """Evaluate the means and the components.

    Parameters
    ----------
    points : array-like, optional
        Times, or pairs of coordinates. By default a grid over the domain.
    interval : bool
        Add standard errors and pointwise intervals.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``log_intensity``, ``mean``, ``intensity_pc1``…, ``value_pc1``…; with ``interval``, columns
        (quantity, statistic).
    """
    functions, index = _points(fitted.specification, points)
    timing, values = fitted.specification.parameters.components
    names = ["log_intensity", "mean"]
    names += [f"intensity_pc{k + 1}" for k in range(timing)] + [f"value_pc{k + 1}" for k in range(values)]

    def function(found: Identified) -> Floats:
        rows = [found.intensity[:, :1], found.value[:, :1], found.intensity[:, 1:], found.value[:, 1:]]
        return np.asarray(functions @ np.hstack(rows).mT)

    return side_by_side(_identified(fitted, function, level if interval else None), names, index)


def score_covariance(fitted: MarkedFitted) -> pd.DataFrame:
    """Give the covariance matrix of the scores.

    Returns
    -------
    DataFrame
        Labelled ``u1``… for the intensity's components and ``v1``… for the values'.
    """
    names = list(chain(*fitted.specification.rotated.score_names))
    return pd.DataFrame(_identified(fitted, lambda found: found.covariance, None)[0], names, names)


def coefficients(fitted: MarkedFitted, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the standard deviations of the scores and of the noise.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (equation, term).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> columns = {"subject": "subject", "time": "time", "value": "value"}
    >>> fit = bj.MarkedProcess(bj.datasets.load("visits"), **columns, domain=(0, 1), components=(1, 1)).fit()
    >>> fit.coefficients().loc["value", "estimate"].round(1).to_dict()
    {'sd(v1)': 0.6, 'sd(noise)': 0.4}
    """
    u, v = fitted.specification.rotated.score_names
    labels = [("intensity", f"sd({name})") for name in u] + [("value", f"sd({name})") for name in (*v, "noise")]
    found = _identified(fitted, lambda found: np.c_[found.sds, found.noise], level)
    return pd.DataFrame(found.T, term_index(labels), STATISTICS)


def scores(
    fitted: MarkedFitted, data: Table | None = None, *, interval: bool = False, level: float = 0.95
) -> pd.DataFrame:
    """Estimate each subject's scores from its times and values.

    Parameters
    ----------
    data : DataFrame, optional
        Other subjects, in the model's format. By default the fitted ones.
    interval : bool
        Add standard errors and intervals, which include the parameters' uncertainty.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A row for each subject, with ``u1``…, ``v1``…; with ``interval``, columns (quantity, statistic).
    """
    subjects = _subjects(fitted.specification, data)
    names = list(chain(*fitted.specification.rotated.score_names))
    values = _by_subject(fitted, subjects, lambda _, scores: scores, level if interval else None, len(names) ** 2)
    return side_by_side(values, names, subjects.labels)


def predict(
    fitted: MarkedFitted,
    data: Table | None = None,
    *,
    points: Points = None,
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each subject's intensity and trajectory from its times and values.

    Parameters
    ----------
    data, interval, level
        As for `scores`. A subject who is still being followed needs its ``follow_up``, or the time without
        observations counts as evidence of a low intensity.
    points
        As for `curves`.

    Returns
    -------
    DataFrame
        ``intensity`` and ``value`` (without noise), indexed by subject and point.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> columns = {"subject": "subject", "time": "time", "value": "value"}
    >>> fit = bj.MarkedProcess(bj.datasets.load("visits"), **columns, domain=(0, 1), components=(1, 1)).fit()
    >>> fit.predict(points=[0.5]).loc[0].round().iloc[0].to_dict()
    {'intensity': 21.0, 'value': 2.0}
    """
    subjects = _subjects(fitted.specification, data)
    functions, index = _points(fitted.specification, points)

    def function(found: Identified, scores: Floats) -> Floats:
        log_intensity, trajectory = found.subject_curves(scores)
        return np.stack([np.exp(log_intensity @ functions.T), trajectory @ functions.T], axis=-1)

    values = _by_subject(fitted, subjects, function, level if interval else None, 2 * len(index))
    rows = pd.concat(dict.fromkeys(subjects.labels, pd.Series(0, index)), names=[subjects.labels.name]).index
    return side_by_side(values.reshape(len(values), -1, 2), ["intensity", "value"], rows)


def simulate(fitted: MarkedFitted, subjects: int | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw new subjects. A fit uses its estimates, and a posterior one of its draws.

    Parameters
    ----------
    subjects : int, optional
        How many, each followed over the whole domain. By default the fitted ones, with their follow-up.
    random_seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        In the model's format.
    """
    rng = generator(random_seed)
    specification = fitted.specification
    like = specification.subjects
    columns = specification.columns
    if subjects is not None:
        check_count("subjects", subjects)
        ends = None if like.ends is None else np.full(subjects, specification.basis.domain[0, 1])
        like = replace(like, labels=pd.RangeIndex(subjects), ends=ends)
    drawn = like.redrawn(specification.rotated(fitted.draws.one_vector(rng)[None]), specification.basis, rng)
    owners = np.r_[drawn.owners, np.flatnonzero(drawn.counts == 0)]  # A blank row declares an unobserved subject.
    observations = pd.DataFrame(np.c_[drawn.points, drawn.values], columns=[*columns.times, columns.value])
    frame = observations.reindex(range(len(owners)))
    frame.insert(0, columns.subject, drawn.labels[owners])
    if drawn.ends is not None:
        frame[columns.follow_up] = drawn.ends[owners]
    return frame.sort_values([columns.subject, *columns.times], ignore_index=True)


def residuals_and_counts(fitted: MarkedFitted) -> tuple[Floats, Floats]:
    """Give each value's residual, in noise sds, and each subject's fitted number of observations."""
    subjects = fitted.specification.subjects
    basis = fitted.specification.basis
    paths = _by_subject(fitted, subjects, lambda found, scores: found.subject_curves(scores)[1], None, len(basis))[0]
    residuals = subjects.values - (basis(subjects.points) * paths[subjects.owners]).sum(axis=1)
    rates = predict(fitted, points=basis.quadrature()[0])["intensity"].to_numpy().reshape(len(subjects), -1)
    counts = (rates * fitted.specification.loglik.statistics.exposure.T).sum(axis=1) * basis.volume
    return residuals / noise_sd(fitted), counts


def _identified(fitted: MarkedFitted, function: Callable[[Identified], Floats], level: float | None) -> Floats:
    return fitted.draws.summarize(lambda vectors: function(fitted.specification.rotated(vectors)), level)


def _points(specification: MarkedSpecification, points: Points) -> tuple[Floats, pd.Index]:
    """Read ``points=``, and give the basis there. By default they are a grid over the domain."""
    names = list(specification.columns.times)
    domain = specification.basis.domain
    if points is None:
        axes = [np.linspace(start, end, _GRID_POINTS[len(names)]) for start, end in domain]
        index = pd.MultiIndex.from_product(axes, names=names)
    elif isinstance(points, pd.DataFrame | dict):
        index = pd.MultiIndex.from_frame(specification.covariates(points, names))
    elif np.shape(points)[1:] not in ([(), (1,)] if len(names) == 1 else [(2,)]):
        raise InputError(f"points must have a value of {' and of '.join(names)} for each point.")
    else:
        refuse_durations("points", points)
        index = pd.MultiIndex.from_arrays(np.reshape(points, (-1, len(names))).T, names=names)
    frame = index.to_frame(index=False)
    require_complete(frame)
    specification.columns.check_inside(frame, domain)
    values = np.column_stack([as_numbers(frame[name]) for name in names])
    return specification.basis(values), index if len(names) > 1 else index.get_level_values(0)


def _subjects(specification: MarkedSpecification, data: Table | None) -> Subjects:
    if data is None:
        return specification.subjects
    frame = specification.covariates(data, specification.columns.names)
    specification.columns.check_inside(frame, specification.basis.domain)
    return specification.columns.read(frame)


def _by_subject(
    fitted: MarkedFitted, subjects: Subjects, function: _OfSubjects, level: float | None, width: int
) -> Floats:
    """Summarize a function of the parameters and of scores drawn given the data."""
    specification = fitted.specification
    process = Process.of(specification.parameters, specification.basis, subjects, specification.subjects.values)
    noise = np.random.default_rng(0).normal(size=(len(fitted.draws.vectors), specification.parameters.total, 1))

    def evaluate(vectors: Floats, rows: Selection) -> Floats:
        modes, covariances = map(np.array, zip(*map(process.take(rows).modes, vectors), strict=True))
        if len(vectors) > 1:
            modes += (np.linalg.cholesky(covariances) @ noise[:, None])[..., 0]
        found = specification.rotated(vectors)
        return function(found, modes @ found.factor.mT)

    return fitted.draws.by_row(evaluate, len(subjects), level, width)
