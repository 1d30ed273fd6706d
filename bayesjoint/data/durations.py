"""Refusing durations and dates where numbers in the data's own unit are expected."""

import datetime

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError

_WITH_A_UNIT = (datetime.timedelta, datetime.date, np.timedelta64, np.datetime64, pd.Period, pd.DateOffset)


def refuse_durations(name: str, values: object) -> None:
    """Raise if an argument holds durations or dates, which a cast would turn into counts of some tiny unit."""
    typed = getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M")
    if typed or any(isinstance(value, _WITH_A_UNIT) for value in np.asarray(values, dtype=object).flat):
        raise InputError(
            f"{name} must be numbers in the unit of the fitted times, not durations or dates. Divide a duration by"
            " that unit, as in duration / pd.Timedelta(days=1)."
        )
