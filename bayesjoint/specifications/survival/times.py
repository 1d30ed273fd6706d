"""The follow-up of a survival model's rows: read and checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import as_binary, as_numbers, refuse, require_complete, select
from bayesjoint.data.rows import FittedRows, usable_rows
from bayesjoint.errors import DataWarning, warn

_TIED_SHARE = 0.1
_TIED_COUNT = 5
#: Rounding to a time shifts the curve there by about half the share of the rows that are tied at it.
_HEAP_SHARE = 0.04
_HEAP_COUNT = 10
#: A rare event's curve is shifted little, but by several standard errors once this many events are tied.
_RARE_HEAP_COUNT = 50
_CONTINUED = 0.9


@dataclass(frozen=True)
class TimeColumns:
    """The names of the columns that describe each row's follow-up, and the step to which its times were rounded up."""

    time: str
    event: str | None
    entry: str | None
    administrative: str | None
    upper: str | None
    resolution: float | None

    @property
    def names(self) -> list[str]:
        """Those of the columns that there are."""
        return [
            name for name in (self.time, self.event, self.upper, self.entry, self.administrative) if name is not None
        ]

    @property
    def flags(self) -> list[str]:
        """Those of the 0/1 columns."""
        return [name for name in (self.event, self.administrative) if name is not None]

    def rows_of(self, covariates: list[str], weights: str | None, table: pd.DataFrame) -> FittedRows:
        """Read a table. Times that cannot be are refused before any row is dropped."""
        frame = select(table, [*self.names, *covariates, *([] if weights is None else [weights])])
        seen = self._check_times(frame) if self.upper is None else self._check_bounds(frame, self.upper)
        if self.administrative is not None:
            flags = frame[self.administrative]
            cure = "Flag only the rows that were censored by the end of the study."
            refuse(flags, (as_binary(flags) == 1) & (seen.events == 1), "flags rows that had the event", cure)
        if self.entry is not None:
            entries = frame[self.entry]
            require_complete(entries.to_frame())
            refuse(entries, seen.entries < 0, "has negative times", "Use 0 for a row followed from the start.")
            cure = "A row must be at risk for some time: correct them, or drop those rows."
            if self.upper is not None:
                known = "A row is known to be free of the event at its entry: raise the lower bound to that."
                refuse(entries, seen.entries > seen.starts, f"is after the lower bound {self.time!r}", known)
            refuse(entries, seen.entries >= seen.times, f"is not before {self.time!r}", cure)
        return usable_rows(frame, weights, {self.upper: np.ones(len(frame), dtype=bool)} if self.upper else None)

    def _check_times(self, frame: pd.DataFrame) -> "FollowUp":
        require_complete(frame[[self.time]])
        seen = self.read(frame)
        cure = "Times must be above zero: correct them, or drop those rows."
        refuse(frame[self.time], seen.times <= 0, "has zero or negative times", cure)
        return seen

    def _check_bounds(self, frame: pd.DataFrame, name: str) -> "FollowUp":
        lower = frame[self.time]
        cure = "The lower bound of a left-censored time is 0."
        refuse(lower, lower.isna().to_numpy(), "is missing", cure)
        seen = self.read(frame)
        refuse(lower, seen.starts < 0, "has negative bounds", cure)
        cure = "Swap the bounds, or leave the upper one blank for a row that had no event."
        refuse(frame[name], seen.times < seen.starts, f"is below {self.time!r}", cure)
        cure = "Such a row says nothing of its time: correct it, or drop it."
        refuse(lower, seen.times == 0, f"is 0 where {name!r} is 0 or blank", cure)
        return seen

    def read(self, frame: pd.DataFrame) -> "FollowUp":
        """Take the follow-up of some rows."""
        entries = np.zeros(len(frame)) if self.entry is None else as_numbers(frame[self.entry])
        flags = np.zeros(len(frame)) if self.administrative is None else as_binary(frame[self.administrative])
        times = as_numbers(frame[self.time])
        if self.upper is not None:
            upper = as_numbers(frame[self.upper].mask(frame[self.upper].isin([np.inf])))
            return FollowUp(np.where(np.isnan(upper), times, upper), 1.0 * ~np.isnan(upper), entries, flags, times)
        starts = times
        if self.resolution:  # A difference that is only rounding error stands for 0.
            starts = np.maximum(np.where(times > self.resolution * (1 + 1e-9), times - self.resolution, 0), entries)
        return FollowUp(times, as_binary(frame[self.event]), entries, flags, starts)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's exit time, whether it ended in the event, its entry time, and its administrative flag."""

    times: Floats
    events: Floats
    entries: Floats
    administrative: Floats
    #: Where the interval begins within which it ended. For an exact time that is the time itself.
    starts: Floats

    def take(self, rows: Integers | Mask) -> "FollowUp":
        return FollowUp(*(values[rows] for values in vars(self).values()))

    def ended(self, equation: str) -> Floats:
        """Tell whether each row ended in the event of this equation."""
        return self.events if equation == "event" else (1 - self.events) * (1 - self.administrative)

    def bounds(self, equation: str) -> tuple[Floats, Floats]:
        """Give those of each row's time in this equation. Within one interval the event comes before any censoring."""
        ended = self.ended(equation) == 1
        return np.where(ended | (self.events == 1), self.starts, self.times), np.where(ended, self.times, np.inf)

    def gaps(self) -> list[tuple[float, float]]:
        """List the stretches of time before the last exit in which no row was at risk."""
        order = np.argsort(self.entries)
        entries = self.entries[order]
        covered = np.r_[0, np.maximum.accumulate(self.times[order])[:-1]]
        return list(zip(covered[entries > covered], entries[entries > covered], strict=True))

    def warn_of_tied_events(self, weights: Floats) -> None:
        """Warn if so many events share a time that taking it as exact distorts the curve."""
        counts = pd.Series(weights * self.events * (self.starts == self.times)).groupby(self.times).sum()
        tied = counts.max()
        among_rows = tied >= max(_HEAP_COUNT, _HEAP_SHARE * weights.sum())
        among_events = tied >= max(_RARE_HEAP_COUNT, _TIED_SHARE * counts.sum())
        if among_rows or among_events:
            warn(
                f"{tied:,.0f} of {counts.sum():,.0f} event times are tied at {counts.idxmax():g}. The likelihood takes"
                " times as exact, so rounded ones bias the curves, and the AIC depends on the baseline's size. Give"
                " resolution=, the step to which they were rounded up, or their bounds with upper=.",
                DataWarning,
            )

    def warn_of_continued_rows(self, groups: Integers) -> None:
        """Warn if the late rows begin where others of their groups end, and so are no delayed entries."""
        late = self.entries > 0
        if late.any() and np.isin((groups + 1j * self.entries)[late], groups + 1j * self.times).mean() > _CONTINUED:
            warn(
                "Nearly every late entry is where another row of its group ends, as in start-stop data. With a frailty,"
                " entry= means that a group is seen only if it had no event before its entries, so for such data the"
                " variance is far too small. Count time from each start, or use cluster= in place of the frailty.",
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
