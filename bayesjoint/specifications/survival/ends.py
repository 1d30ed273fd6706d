"""The ends of follow-up that no equation describes, drawn from those that were seen."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.specifications.survival.nonparametric import product_limit
from bayesjoint.specifications.survival.times import FollowUp
from bayesjoint.terms.design import Columns

_ROWS_PER_COHORT = 50
_MOST_COHORTS = 20
_MOST_REGRESSED = 5000


@dataclass(frozen=True, eq=False)
class _Cohort:
    """Similar rows whose ends are unknown, and the distribution of the time from entry to the end."""

    rows: Integers
    durations: Floats
    #: The chance of an end up to each of ``durations``, and for each row that of one before its exit.
    distribution: Floats
    passed: Floats


@dataclass(frozen=True, eq=False)
class Ends:
    """The times at which the rows would have been censored, were it not for their events.

    A row that was censored so shows its end. Any other's end came later than its exit, and is drawn from the
    Kaplan-Meier estimate of the ends given that: the conditional bootstrap of Davison and Hinkley (1997, section 3.5).
    """

    seen: FollowUp
    cohorts: list[_Cohort]
    latest: float

    @classmethod
    def of(cls, seen: FollowUp, known: Floats, columns: Columns, weights: Floats, latest: float) -> Self:
        """Learn from the rows whose exits are ``known`` to be their ends. No end is after ``latest``."""
        membership = _cohorts(seen, known, columns, weights)
        followed = seen.times - seen.entries
        cohorts = []
        for number in np.unique(membership):
            own = membership == number
            steps = product_limit(followed[own], known[own], np.zeros(own.sum()), weights[own])
            durations = steps.index.to_numpy()
            distribution = 1 - steps["survival"].to_numpy()
            rows = np.flatnonzero(own & (known == 0))
            passed = np.r_[0, distribution][np.searchsorted(durations, followed[rows])]
            cohorts.append(_Cohort(rows, np.r_[durations, np.inf], distribution, passed))
        return cls(seen, cohorts, latest)

    def draw(self, rng: np.random.Generator) -> Floats:
        ends = self.seen.times.copy()
        for cohort in self.cohorts:
            places = np.searchsorted(cohort.distribution, rng.uniform(cohort.passed, 1), "right")
            ends[cohort.rows] = self.seen.entries[cohort.rows] + cohort.durations[places]
        return np.minimum(ends, self.latest)


def _cohorts(seen: FollowUp, known: Floats, columns: Columns, weights: Floats) -> Integers:
    """Group the rows by how long such rows are followed.

    A study closes on a date, so that depends on the age at entry and on covariates such as the year of diagnosis.
    """
    rows = np.flatnonzero(known)
    if not len(rows):
        return np.zeros(len(known), np.intp)
    rows = rows[:: 1 + len(rows) // _MOST_REGRESSED]
    matrix, positions = columns.take(rows).dense()
    others = np.c_[seen.entries / seen.times.max(), columns.offset]
    root = np.sqrt(weights[rows])
    slopes = np.linalg.lstsq(np.c_[others[rows], matrix] * root[:, None], (seen.times - seen.entries)[rows] * root)[0]
    vector = np.zeros(positions.max() + 1)
    vector[positions] = slopes[2:]
    expected = others @ slopes[:2] + (columns(vector) - columns.offset)
    count = int(np.clip(weights.sum() // _ROWS_PER_COHORT, 1, _MOST_COHORTS))
    cuts = np.quantile(expected, np.arange(1, count) / count, weights=weights, method="inverted_cdf")
    return np.asarray(np.searchsorted(cuts, expected))
