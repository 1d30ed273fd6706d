"""Warnings where a survival model's curves rest on times or covariates that the data do not show."""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, warn
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.times import FollowUp

#: A time is far beyond the follow-up if it is this many times the last.
_FAR = 1.5
#: A gap with nobody at risk matters if it is this share of the follow-up, or holds this share of the events.
_WIDE_GAP = 0.05
#: A chance, or a share of a mean, below this does not matter.
_SLIGHT = 0.01
#: Nor does the chance before time 0 of a few unusual rows, up to this.
_SLIGHT_FOR_ONE_ROW = 0.1


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Judges one equation's curves on some rows, under one coefficient vector."""

    equation: str
    curves: Curves
    coefficients: Floats
    seen: FollowUp
    #: The stratum that both are of, in words, if there are strata.
    where: str = ""

    def check(self, kind: str, times: Floats) -> None:
        """Warn of whatever unseen a report of this kind at these times rests on."""
        times = times[~np.isnan(times)]
        if not len(times) or not len(self._survival(np.zeros(1))):
            return
        if kind != "hazard" and not self.curves.survived:
            self.check_time_zero()
        self.check_gaps(times, cumulative=kind != "hazard")
        last = self.seen.times.max()
        if times.max() > _FAR * last and self._depends_on_the_tail(kind, last, times.max()):
            self._warn(
                f"this reaches time {times.max():g}, far beyond the end of follow-up at {last:g}. It rests on"
                " continuing the baseline as a straight line, which its interval does not allow for. Report survival"
                f" or a restricted mean up to {last:g}."
            )

    def check_time_zero(self, weights: Floats | None = None) -> None:
        """Warn if a baseline in linear time gives a real chance to times before 0."""
        if self.curves.baselines.basis.log_time:
            return
        chances = 1 - self._survival(np.array([np.finfo(float).tiny]))[:, 0]
        mean = np.average(chances, weights=weights)
        if mean > _SLIGHT or chances.max() > _SLIGHT_FOR_ONE_ROW:
            self._warn(
                f"with time_scale='linear' the model puts a chance of {mean:.1%} on average, and up to"
                f" {chances.max():.1%}, at or before time 0, so its curves drop at once. Use time_scale='log', in"
                " which they start from 1."
            )

    def check_gaps(self, times: Floats, *, cumulative: bool) -> None:
        """Warn if these times lie in a stretch with nobody at risk, or for a ``cumulative`` report after one."""
        for start, end in self.seen.gaps():
            if end <= self.curves.survived or not ((times > start) & (cumulative | (times < end))).any():
                continue
            wide = end - start > _WIDE_GAP * self.seen.times.max()
            if wide or -np.diff(self._survival(np.array([start, end]))).mean() > _WIDE_GAP:
                self._warn(
                    f"with these entry times nobody was at risk from {start:g} to {end:g}, so this rests on the"
                    f" baseline's assumed shape there, which its interval does not allow for. Report hazards after"
                    f" {end:g}, predict with survived_to={end:g}, or count time from there."
                )
                return

    def _depends_on_the_tail(self, kind: str, last: float, time: float) -> bool:
        if kind == "survival":
            return bool(self._survival(np.array([last])).max() > _SLIGHT)
        if kind == "restricted_mean":
            areas = self.curves.restricted_mean(np.array([last, time]), self.coefficients)
            within, whole = areas(self.coefficients[None], slice(None))[0].T
            return bool((within < (1 - _SLIGHT) * whole).any())
        return True

    def _survival(self, times: Floats) -> Floats:
        """Give the curves (rows, times) of the rows that have all their covariates."""
        values = self.curves.at("survival", times)(self.coefficients[None], slice(None))[0]
        return np.asarray(values[~np.isnan(values[:, 0])])

    def _warn(self, message: str) -> None:
        warn(f"Equation {self.equation!r}{self.where}: {message}", DataWarning)
