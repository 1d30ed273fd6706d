"""The tables of a marked process: its curves, its scores' covariance, and predictions for subjects."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_numbers, require_complete
from bayesjoint.data.durations import refuse_durations
from bayesjoint.errors import InputError, check_count
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.tables import STATISTICS, side_by_side, term_index
from bayesjoint.specifications.marked.parameters import Identified
from bayesjoint.specifications.marked.simulation import draw_subjects
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.marked.subjects import Subjects

GRID_POINTS = {1: 101, 2: 25}


def noise_sd(fitted: Fitted[MarkedSpecification]) -> float:
    """Give the standard deviation of a value around its subject's trajectory."""
    return float(_identified(fitted, lambda found: found.noise, None)[0])


def curves(
    fitted: Fitted[MarkedSpecification],
    points: ArrayLike | pd.DataFrame | None = None,
    *,
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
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
    functions, index = _points(fitted, points)
    timing, values = fitted.specification.parameters.components
    names = [
        "log_intensity",
        "mean",
        *(f"intensity_pc{k + 1}" for k in range(timing)),
        *(f"value_pc{k + 1}" for k in range(values)),
    ]

    def function(found: Identified) -> Floats:
        rows = [found.intensity[:, :1], found.value[:, :1], found.intensity[:, 1:], found.value[:, 1:]]
        return np.asarray(functions @ np.hstack(rows).mT)

    return side_by_side(_identified(fitted, function, level if interval else None), names, index)


def score_covariance(fitted: Fitted[MarkedSpecification]) -> pd.DataFrame:
    """Give the covariance matrix of the scores.

    Returns
    -------
    DataFrame
        Labelled ``u1``… for the intensity's components and ``v1``… for the values'.
    """
    names = [name for part in fitted.specification.rotated.score_names for name in part]
    return pd.DataFrame(_identified(fitted, lambda found: found.covariance, None)[0], names, names)


def coefficients(fitted: Fitted[MarkedSpecification], *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the standard deviations of the scores and of the noise.

    Parameters
    ----------
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (equation, term).
    """
    u, v = fitted.specification.rotated.score_names
    labels = [("intensity", f"sd({name})") for name in u] + [("value", f"sd({name})") for name in (*v, "noise")]
    found = _identified(fitted, lambda found: np.c_[np.linalg.norm(found.factor, axis=2), found.noise], level)
    return pd.DataFrame(found.T, term_index(labels), STATISTICS)


def scores(
    fitted: Fitted[MarkedSpecification], data: Table | None = None, *, interval: bool = False, level: float = 0.95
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
    subjects = _subjects(fitted, data)
    names = [name for part in fitted.specification.rotated.score_names for name in part]
    values = by_subject(fitted, subjects, lambda _, scores: scores, level if interval else None, len(names) ** 2)
    return side_by_side(values, names, subjects.labels)


def predict(
    fitted: Fitted[MarkedSpecification],
    data: Table | None = None,
    *,
    points: ArrayLike | pd.DataFrame | None = None,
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
    """
    subjects = _subjects(fitted, data)
    timing = fitted.specification.parameters.components[0]
    functions, index = _points(fitted, points)

    def function(found: Identified, scores: Floats) -> Floats:
        log_rate = (found.intensity[:, :1] + scores[..., :timing] @ found.intensity[:, 1:]) @ functions.T
        path = (found.value[:, :1] + scores[..., timing:] @ found.value[:, 1:]) @ functions.T
        return np.stack([np.exp(log_rate), path], axis=-1)

    values = by_subject(fitted, subjects, function, level if interval else None, 2 * len(index))
    rows = pd.concat(dict.fromkeys(subjects.labels, pd.Series(0, index)), names=[subjects.labels.name]).index
    return side_by_side(values.reshape(len(values), -1, 2), ["intensity", "value"], rows)


def simulate(
    fitted: Fitted[MarkedSpecification], subjects: int | None = None, *, random_seed: int | None = None
) -> pd.DataFrame:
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
    like = fitted.specification.subjects
    columns = fitted.specification.columns
    if subjects is not None:
        check_count("subjects", subjects)
        ends = None if like.ends is None else np.full(subjects, fitted.specification.basis.domain[0, 1])
        like = Subjects(pd.RangeIndex(subjects), like.owners, like.points, like.values, ends)
    drawn = draw_subjects(
        fitted.specification.rotated(fitted.draws.one_vector(rng)[None]), fitted.specification.basis, like, rng
    )
    owners = np.r_[drawn.owners, np.setdiff1d(np.arange(len(drawn)), drawn.owners)]
    frame = pd.DataFrame(np.c_[drawn.points, drawn.values], columns=[*columns.times, columns.value]).reindex(
        range(len(owners))
    )
    frame.insert(0, columns.subject, drawn.labels[owners])
    if drawn.ends is not None:
        frame[columns.follow_up] = drawn.ends[owners]
    return frame.sort_values([columns.subject, *columns.times], ignore_index=True)


def _identified(
    fitted: Fitted[MarkedSpecification], function: Callable[[Identified], Floats], level: float | None
) -> Floats:
    return fitted.draws.summarize(lambda vectors: function(fitted.specification.rotated(vectors)), level)


def _points(fitted: Fitted[MarkedSpecification], points: ArrayLike | pd.DataFrame | None) -> tuple[Floats, pd.Index]:
    """Read ``points=``, and give the basis there. By default they are a grid over the domain."""
    names = list(fitted.specification.columns.times)
    domain = fitted.specification.basis.domain
    if points is None:
        index = pd.MultiIndex.from_product(
            [np.linspace(ends[0], ends[1], GRID_POINTS[len(names)]) for ends in domain], names=names
        )
    elif isinstance(points, pd.DataFrame | dict):
        index = pd.MultiIndex.from_frame(fitted.specification.covariates(points, names))
    elif np.shape(points)[1:] not in ([(), (1,)] if len(names) == 1 else [(2,)]):
        raise InputError(f"points must have a value of {' and of '.join(names)} for each point.")
    else:
        refuse_durations("points", points)
        index = pd.MultiIndex.from_arrays(np.reshape(points, (-1, len(names))).T, names=names)
    frame = index.to_frame(index=False)
    require_complete(frame)
    fitted.specification.columns.check_inside(frame, domain)
    values = np.column_stack([as_numbers(frame[name]) for name in names])
    return fitted.specification.basis(values), index if len(names) > 1 else index.get_level_values(0)


def _subjects(fitted: Fitted[MarkedSpecification], data: Table | None) -> Subjects:
    if data is None:
        return fitted.specification.subjects
    frame = fitted.specification.covariates(data, fitted.specification.columns.names)
    fitted.specification.columns.check_inside(frame, fitted.specification.basis.domain)
    return fitted.specification.columns.read(frame)


def by_subject(
    fitted: Fitted[MarkedSpecification],
    subjects: Subjects,
    function: Callable[[Identified, Floats], Floats],
    level: float | None,
    width: int,
) -> Floats:
    """Summarize a function of the parameters and of scores (draws, subjects, p) drawn given the data."""
    process = fitted.specification.process_of(subjects)
    noise = np.random.default_rng(0).normal(size=(len(fitted.draws.vectors), fitted.specification.parameters.total, 1))

    def evaluate(vectors: Floats, rows: slice) -> Floats:
        modes, covariances = map(np.array, zip(*map(process.take(rows).modes, vectors), strict=True))
        if len(vectors) > 1:
            modes += (np.linalg.cholesky(covariances) @ noise[:, None])[..., 0]
        found = fitted.specification.rotated(vectors)
        return function(found, modes @ found.factor.mT)

    return fitted.draws.by_row(evaluate, len(subjects), level, width)
