"""Subjects' observations: read from long-format data or simulated, and reduced to sufficient statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import as_numbers, name_rows, refuse, refuse_durations, require_complete
from bayesjoint.errors import DataWarning, InputError, warn
from bayesjoint.likelihoods.marked_process import Statistics
from bayesjoint.specifications.marked.parameters import Identified
from bayesjoint.terms.bases.orthonormal import Orthonormal

_UNFOLLOWED_SHARE = 0.05
#: A time is a heap if it has this share of the observations, or this many times as many as a typical time.
_HEAP_SHARE = 0.1
_HEAP_RATIO = 10
_MOST_POINTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """Observations (owner, point, value), with each subject's label and end of follow-up."""

    labels: pd.Index
    owners: Integers
    points: Floats
    values: Floats
    ends: Floats | None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def counts(self) -> Floats:
        """Each subject's number of observations."""
        return self.total(np.ones(len(self.values)))

    def total(self, values: Floats) -> Floats:
        """Sum a value of each observation by subject."""
        return np.bincount(self.owners, values, len(self)).astype(float)

    def warn_of_unfollowed_times(self, domain: Floats) -> None:
        """Warn if the domain goes well past everyone's follow-up."""
        start, end = domain[0]
        if self.ends is not None and end - self.ends.max() > _UNFOLLOWED_SHARE * (end - start):
            warn(
                f"No subject was followed from {self.ends.max():g} to the domain's end at {end:g}. The curves there,"
                " and so the scale of the components, rest on the penalties alone. End domain at the longest"
                " follow_up.",
                DataWarning,
            )

    def warn_of_scheduled_times(self) -> None:
        """Warn if most subjects are observed at one and the same time, which no intensity can give."""
        points, index, counts = np.unique(self.points, axis=0, return_inverse=True, return_counts=True)
        heap = counts.argmax()
        sharing = len(np.unique(self.owners[index.ravel() == heap]))
        stands_out = counts[heap] >= min(_HEAP_SHARE * counts.sum(), _HEAP_RATIO * np.median(counts))
        if stands_out and sharing > len(self) / 2:
            place = ", ".join(f"{coordinate:g}" for coordinate in points[heap])
            warn(
                f"{sharing:,} of {len(self):,} subjects have observations tied at {place}. The model takes times as"
                " random and exact, so scheduled or rounded ones distort the intensity and its correlations. Leave"
                " out scheduled visits, or use finer times.",
                DataWarning,
            )

    def redrawn(self, truth: Identified, basis: Orthonormal, rng: np.random.Generator) -> Self:
        """Give these subjects other observations, by thinning a uniform process."""
        scores = rng.normal(size=(len(self), truth.factor.shape[-1])) @ truth.factor.mT
        (log_rates,), (paths,) = truth.subject_curves(scores)
        # B-splines are positive and sum to one, so no function exceeds its largest B-spline coefficient.
        ceilings = (log_rates @ basis.transform.T).max(axis=1)
        if not np.exp(np.minimum(ceilings, 30)).sum() * basis.volume < _MOST_POINTS:
            raise InputError(f"these parameters would need over {_MOST_POINTS:,} points. State tighter priors.")
        owners = np.arange(len(self)).repeat(rng.poisson(np.exp(ceilings) * basis.volume))
        points = rng.uniform(basis.domain[:, 0], basis.domain[:, 1], (len(owners), len(basis.domain)))
        functions = basis(points)
        kept = rng.random(len(owners)) < np.exp((functions * log_rates[owners]).sum(axis=1) - ceilings[owners])
        if self.ends is not None:
            kept &= points[:, 0] <= self.ends[owners]
        values = (functions[kept] * paths[owners[kept]]).sum(axis=1) + truth.noise * rng.normal(size=kept.sum())
        return replace(self, owners=owners[kept], points=points[kept], values=values)

    def statistics(self, basis: Orthonormal, centre: float, scale: float) -> Statistics:
        """Reduce the standardized values and their times, with a last axis of subjects."""
        values = (self.values - centre) / scale
        functions = basis(self.points)
        order = np.argsort(self.owners, kind="stable")
        members = np.split(order, np.searchsorted(self.owners[order], np.arange(1, len(self))))
        gram = np.array([(own.T @ own).ravel() for own in (functions[rows] for rows in members)]).T
        cross = np.array([values[rows] @ functions[rows] for rows in members]).T
        sums = gram[: len(basis)]  # The first function is 1.
        whole = np.tile(basis.quadrature()[1][:, None], len(self))
        exposure = whole if self.ends is None else basis.weights_up_to(self.ends)
        return Statistics(self.counts, self.total(values**2), sums, cross, gram, exposure / basis.volume)


@dataclass(frozen=True)
class SubjectColumns:
    """The names of the columns."""

    subject: str
    times: Sequence[str]
    value: str
    follow_up: str | None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.subject, *self.times, self.value, self.follow_up) if name is not None]

    def read(self, frame: pd.DataFrame) -> Subjects:
        """Read a table, in which a row with blank time and value only declares its subject."""
        require_complete(frame[[name for name in (self.subject, self.follow_up) if name is not None]])
        numbers = np.column_stack([as_numbers(frame[name]) for name in (*self.times, self.value)])
        blank = np.isnan(numbers)
        partial = blank.any(axis=1) & ~blank.all(axis=1)
        if partial.any():
            raise InputError(
                f"a time or a value is missing in {name_rows(frame, partial)}. Give both, or blank both to declare a"
                " subject without observations."
            )
        owners, labels = pd.factorize(frame[self.subject], sort=True)
        seen = ~blank[:, 0]
        ends = None
        if self.follow_up is not None:
            stated = as_numbers(frame[self.follow_up])
            ends = np.zeros(len(labels))
            ends[owners] = stated
            differing = stated != ends[owners]
            refuse(frame[self.follow_up], differing, "differs within a subject", "Give each subject one end.")
            cure = "Correct the time or the follow-up."
            refuse(frame[self.times[0]], numbers[:, 0] > stated, f"is after {self.follow_up!r}", cure)
        index = pd.Index(list(labels), name=self.subject)
        return Subjects(index, owners[seen], numbers[seen, :-1], numbers[seen, -1], ends)

    def read_domain(self, domain: ArrayLike | None, subjects: Subjects) -> Floats:
        """Give the domain as (dimension, 2): the stated one, or the smallest that holds the data."""
        refuse_durations("domain", domain)
        if domain is None:
            reach = subjects.points if subjects.ends is None else np.vstack([subjects.points, subjects.ends[:, None]])
            domain = np.c_[subjects.points.min(axis=0), reach.max(axis=0)]
        try:
            ends = np.array(domain, dtype=float).reshape(len(self.times), 2)
        except (ValueError, TypeError):
            ends = np.full((1, 2), np.nan)
        if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
            raise InputError(f"domain must be a (start, end) with start < end for each time column, not {domain}.")
        return ends

    def check_inside(self, frame: pd.DataFrame, domain: Floats) -> None:
        """Raise if a time or an end of follow-up is outside the domain."""
        for name, (low, high) in [*zip(self.times, domain, strict=True), (self.follow_up, domain[0])]:
            if name is not None and name in frame:
                values = as_numbers(frame[name])
                problem = f"is outside the domain from {low:g} to {high:g}"
                refuse(frame[name], (values < low) | (values > high), problem, "Widen domain, or drop those rows.")
