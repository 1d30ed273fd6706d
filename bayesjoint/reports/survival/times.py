"""The times at which a survival model is reported, and the doubts about its curves there."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import name_rows, refuse_durations
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.extrapolation import Extrapolation
from bayesjoint.specifications.survival.specification import SurvivalSpecification

_CURVE_POINTS = 40


def read_times(specification: SurvivalSpecification, times: ArrayLike | None, kind: str) -> Floats:
    """Read ``times=``. By default they are a grid over the follow-up, or for a restricted mean its end."""
    last = specification.follow_up.times.max()
    if times is None:
        return np.linspace(0, last, 2 if kind == "restricted_mean" else _CURVE_POINTS + 1)[1:]
    refuse_durations("times", times)
    values = pd.to_numeric(pd.Series(np.ravel(times)), errors="coerce").to_numpy(float)
    if not len(values) or not np.isfinite(values).all() or values.min() < 0 or (kind == "hazard" and values.min() == 0):
        raise InputError(f"times must be finite numbers, {'above 0' if kind == 'hazard' else '0 or more'}.")
    return np.asarray(values)


def round_times(specification: SurvivalSpecification) -> Floats:
    """Give three to five round times that span the follow-up, of the stratum in which that is shortest."""
    times = pd.Series(specification.follow_up.times)
    strata = specification.equations.strata
    last = times.groupby(specification.rows.frame[strata].to_numpy()).max().min() if strata else times.max()
    steps = np.array([1, 1.5, 2, 3, 5, 10]) * 10 ** np.floor(np.log10(last / 5))
    step = steps[np.argmax(steps * 5.5 > last)]
    return np.array([float(f"{step * count:.3g}") for count in range(1, int(last / step + 1e-9) + 1)])


def extrapolations(
    specification: SurvivalSpecification, equation: str, curves: Curves, typical: Floats
) -> Iterator[tuple[Integers, Extrapolation]]:
    """Give the rows of each stratum, and what judges their curves by that stratum's own follow-up."""
    baselines = curves.baselines
    seen = specification.follow_up
    if not baselines.strata:
        yield np.arange(len(curves.multipliers)), Extrapolation(equation, curves, typical, seen)
        return
    fitted = baselines.multipliers(specification.rows.frame)
    for number, level in enumerate(baselines.levels):
        rows = np.flatnonzero(curves.multipliers[:, number])
        own = seen.take(fitted[:, number] == 1)
        if len(rows) and len(own.times):
            yield rows, Extrapolation(equation, curves.take(rows), typical, own, f", stratum {level!r}")


def warn_if_rising(curves: Curves, typical: Floats, frame: pd.DataFrame) -> None:
    """Warn of rows whose curve is no survival function."""
    if curves.baselines.varying and (rising := curves.rising(typical)).any():
        terms = listing(term.label for term in curves.baselines.varying)
        warn(
            f"The survival of {name_rows(frame, rising)} would rise with time somewhere, and its hazard be negative,"
            f" because {terms} lies beyond the fitted values. Do not use these predictions; keep within that range.",
            DataWarning,
        )
