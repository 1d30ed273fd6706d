"""Reading and checking the times, events and entries of a survival model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_binary, as_numbers, refuse, require_complete, select
from bayesjoint.data.rows import Sample, usable_rows
from bayesjoint.errors import DataWarning, InputError, warn

_TIED_SHARE, _TIED_COUNT = 0.1, 5


@dataclass(frozen=True)
class TimeColumns:
    """The names of the columns that describe each row's follow-up."""

    time: str
    event: str
    entry: str | None
    administrative: str | None

    @property
    def names(self) -> list[str]:
        """Those that were given."""
        return [name for name in (self.time, self.event, self.entry, self.administrative) if name is not None]

    def rows_of(self, covariates: list[str], weights: str | None, table: pd.DataFrame) -> Sample:
        """Read and check a table."""
        frame = select(table, self.names + covariates + ([] if weights is None else [weights]))
        self._check(frame)
        return usable_rows(frame, weights)

    def _check(self, frame: pd.DataFrame) -> None:
        """Refuse times that cannot be, before any row is dropped."""
        require_complete(frame[[name for name in (self.time, self.entry) if name is not None]])
        times, events = as_numbers(frame[self.time]), as_binary(frame[self.event])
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

    def read(self, frame: pd.DataFrame) -> "FollowUp":
        """Take the follow-up of complete rows."""
        zeros = np.zeros(len(frame))
        return FollowUp(
            as_numbers(frame[self.time]),
            as_binary(frame[self.event]),
            zeros if self.entry is None else as_numbers(frame[self.entry]),
            zeros if self.administrative is None else as_binary(frame[self.administrative]),
        )


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's exit time, whether it ended in the event, its entry time, and its administrative flag."""

    times: Floats
    events: Floats
    entries: Floats
    administrative: Floats

    def ended(self, equation: str) -> Floats:
        """Tell whether each row ended in the event of this equation."""
        return self.events if equation == "event" else (1 - self.events) * (1 - self.administrative)

    def check_has_events(self, equation: str) -> None:
        """Raise if an equation has nothing to explain."""
        if not self.ended(equation).any():
            cure = "Check that 1 marks an event." if equation == "event" else "Leave censoring out."
            what = "events" if equation == "event" else "censored rows other than administrative ones"
            raise InputError(f"there are no {what} in the data. {cure}")

    def warn_of_ties_at_the_end(self, weights: Floats) -> None:
        """Warn if censoring piles up at the last time, where a density would grow into a spike."""
        censored, weights = self.times[self.events == 0], weights[self.events == 0]
        tied = weights[censored == censored.max()].sum()
        if tied >= max(_TIED_COUNT * weights.min(), _TIED_SHARE * weights.sum()):
            warn(
                f"{tied:,.0f} of {weights.sum():,.0f} censoring times are tied at {censored.max():g},"
                " the end of follow-up."
                " The censoring equation takes them as continuous, so its likelihood and AIC depend on the baseline's"
                " size. Flag those rows with administrative=.",
                DataWarning,
            )


def product_limit(times: Floats, ended: Floats, entries: Floats, weights: Floats) -> pd.DataFrame:
    """Give the Kaplan-Meier ``survival`` and the Nelson-Aalen ``cumulative_hazard`` at each event time."""
    grid, index = np.unique(times[ended == 1], return_inverse=True)

    def weight_from(values: Floats) -> Floats:
        order = np.argsort(values)
        return np.r_[np.cumsum(weights[order][::-1])[::-1], 0][np.searchsorted(values[order], grid)]  # type: ignore[no-any-return]

    hazard = np.bincount(index, weights[ended == 1]) / (weight_from(times) - weight_from(entries))
    return pd.DataFrame({"survival": np.cumprod(1 - hazard), "cumulative_hazard": np.cumsum(hazard)}, grid)
