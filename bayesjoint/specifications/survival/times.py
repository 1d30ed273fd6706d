"""The follow-up of a survival model's rows: read and checked, and drawn where no equation describes its end."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import as_binary, as_numbers, refuse, require_complete, select
from bayesjoint.data.rows import FittedRows, usable_rows
from bayesjoint.errors import DataWarning, warn
from bayesjoint.terms.design import Columns

_TIED_SHARE = 0.1
_TIED_COUNT = 5
#: Rounding to a time shifts the curve there by about half the share of the rows that are tied at it.
_HEAP_SHARE = 0.04
_HEAP_COUNT = 10
#: A rare event's curve is shifted little, but by several standard errors once this many events are tied.
_RARE_HEAP_COUNT = 50
_ROWS_PER_COHORT = 50
_MOST_COHORTS = 20
_MOST_REGRESSED = 5000


@dataclass(frozen=True)
class TimeColumns:
    """The names of the columns that describe each row's follow-up."""

    time: str
    event: str
    entry: str | None
    administrative: str | None

    def rows_of(self, covariates: list[str], weights: str | None, table: pd.DataFrame) -> FittedRows:
        """Read a table. Times that cannot be are refused before any row is dropped."""
        names = [self.time, self.event, self.entry, self.administrative, *covariates, weights]
        frame = select(table, [name for name in names if name is not None])
        require_complete(frame[[name for name in (self.time, self.entry) if name is not None]])
        times = as_numbers(frame[self.time])
        events = as_binary(frame[self.event])
        cure = "Times must be above zero: correct them, or drop those rows."
        refuse(frame[self.time], times <= 0, "has zero or negative times", cure)
        if self.entry is not None:
            entries = as_numbers(frame[self.entry])
            refuse(frame[self.entry], entries < 0, "has negative times", "Use 0 for a row followed from the start.")
            cure = "A row must be at risk for some time: correct them, or drop those rows."
            refuse(frame[self.entry], entries >= times, f"is not before {self.time!r}", cure)
        if self.administrative is not None:
            flags = frame[self.administrative]
            cure = "Flag only the rows that were censored by the end of the study."
            refuse(flags, (as_binary(flags) == 1) & (events == 1), "flags rows that had the event", cure)
        return usable_rows(frame, weights)

    def read(self, frame: pd.DataFrame) -> "FollowUp":
        """Take the follow-up of complete rows."""
        entries = np.zeros(len(frame)) if self.entry is None else as_numbers(frame[self.entry])
        flags = np.zeros(len(frame)) if self.administrative is None else as_binary(frame[self.administrative])
        return FollowUp(as_numbers(frame[self.time]), as_binary(frame[self.event]), entries, flags)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's exit time, whether it ended in the event, its entry time, and its administrative flag."""

    times: Floats
    events: Floats
    entries: Floats
    administrative: Floats

    def take(self, rows: Integers) -> "FollowUp":
        return FollowUp(self.times[rows], self.events[rows], self.entries[rows], self.administrative[rows])

    def ended(self, equation: str) -> Floats:
        """Tell whether each row ended in the event of this equation."""
        return self.events if equation == "event" else (1 - self.events) * (1 - self.administrative)

    def gaps(self) -> list[tuple[float, float]]:
        """List the stretches of time before the last exit in which no row was at risk."""
        order = np.argsort(self.entries)
        entries = self.entries[order]
        covered = np.r_[0, np.maximum.accumulate(self.times[order])[:-1]]
        return list(zip(covered[entries > covered], entries[entries > covered], strict=True))

    def warn_of_tied_events(self, weights: Floats) -> None:
        """Warn if so many events share a time that taking it as exact distorts the curve."""
        counts = pd.Series(weights * self.events).groupby(self.times).sum()
        tied = counts.max()
        among_rows = tied >= max(_HEAP_COUNT, _HEAP_SHARE * weights.sum())
        among_events = tied >= max(_RARE_HEAP_COUNT, _TIED_SHARE * counts.sum())
        if among_rows or among_events:
            warn(
                f"{tied:,.0f} of {counts.sum():,.0f} event times are tied at {counts.idxmax():g}. The likelihood takes"
                " times as exact, so rounded ones bias the curves, and the AIC depends on the baseline's size. Use"
                " finer times, or give each period at risk a row and fit JointBinary(links='cloglog').",
                DataWarning,
            )

    def warn_of_ties_at_the_end(self, weights: Floats) -> None:
        """Warn if censoring piles up at the last time, where a density would grow into a spike."""
        censored = self.times[self.events == 0]
        weights = weights[self.events == 0]
        tied = weights[censored == censored.max()].sum()
        if tied >= max(_TIED_COUNT, _TIED_SHARE * weights.sum()):
            warn(
                f"{tied:,.0f} of {weights.sum():,.0f} censoring times are tied at {censored.max():g}, the end of"
                " follow-up. The censoring equation takes them as continuous, so its likelihood and AIC depend on the"
                " baseline's size. Flag those rows with administrative=.",
                DataWarning,
            )


def product_limit(times: Floats, ended: Floats, entries: Floats, weights: Floats) -> pd.DataFrame:
    """Give the Kaplan-Meier ``survival`` and the Nelson-Aalen ``cumulative_hazard`` at each event time."""
    grid, index = np.unique(times[ended == 1], return_inverse=True)

    def weight_from(values: Floats) -> Floats:
        order = np.argsort(values)
        remaining = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
        return remaining[np.searchsorted(values[order], grid)]

    at_risk = weight_from(times) - weight_from(entries)
    hazard = np.minimum(np.bincount(index, weights[ended == 1]) / at_risk, 1)  # Sums of weights are rounded.
    return pd.DataFrame({"survival": np.cumprod(1 - hazard), "cumulative_hazard": np.cumsum(hazard)}, grid)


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
