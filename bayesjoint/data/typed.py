"""Applying the user's options to the columns of a format that stores their types."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesjoint.data.cells import Declared
from bayesjoint.data.columns import has_long_integers, is_numeric, label
from bayesjoint.data.text import tidy
from bayesjoint.errors import DataWarning, InputError, listing, warn


@dataclass(frozen=True)
class Calendar:
    """How a program stores a date as a number."""

    epoch: str
    milliseconds_per_unit: int
    whole_days: bool

    def dates(self, values: pd.Series) -> pd.Series:
        """Turn the stored numbers into dates."""
        elapsed = values.to_numpy(dtype=float, na_value=np.nan) * self.milliseconds_per_unit
        epoch = np.datetime64(self.epoch, "ms")
        first, last = (np.array(["0001-01-01", "9999-12-31T23:59:59"], "datetime64[ms]") - epoch).astype(float)
        if impossible := values[(elapsed < first) | (elapsed > last)].unique().tolist():
            raise InputError(
                f"{values.name!r} holds dates, but {listing(impossible)} is none. List it in missing=, or keep the "
                f"stored numbers with numbers=[{values.name!r}]."
            )
        microseconds = np.nan_to_num(1000 * elapsed).round().astype("timedelta64[us]")
        moments = pd.Series(epoch + microseconds, values.index, name=values.name).mask(values.isna())
        return moments.dt.date if self.whole_days else moments


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """A column's values, with what its file says of them."""

    name: str
    values: pd.Series
    #: The labels of its codes.
    labels: Mapping[str | float, str] = field(default_factory=dict)
    calendar: Calendar | None = None
    #: Whether it was stored in single precision, and has been widened since.
    single: bool = False

    def convert(self, declared: Declared) -> pd.Series:
        """Keep the column's type, but trim its text, blank what is declared missing and put labels for codes."""
        values = self.values.rename(self.name)
        if pd.api.types.infer_dtype(values, skipna=True) == "string":
            values = values.map(tidy, na_action="ignore")
            values = values.mask(values == "")  # Stata and SPSS have no other missing text.
        if declared.missing:
            values = self._blanked(values, declared)
        if declared.is_numbers:
            return _as_numbers(values)
        if self.calendar:
            values = self.calendar.dates(values)
        return self._labelled(values, declared.is_text) if self.labels or declared.is_text else values

    def _blanked(self, values: pd.Series, declared: Declared) -> pd.Series:
        missing = declared.is_missing(values) | _matches_as_stored(values, declared.codes, self.single)
        if self.labels:
            missing |= declared.is_missing(values.map(self.labels))
        if missing.any() and has_long_integers(values):
            values = values.convert_dtypes()
        return values.mask(missing).infer_objects()

    def _labelled(self, values: pd.Series, is_text: bool) -> pd.Series:
        codes = values.dropna().drop_duplicates().sort_values().tolist()
        labelled = [] if set(codes) <= {0, 1} else [code for code in codes if code in self.labels]
        as_numbers = f"numbers=[{self.name!r}]"
        if is_text or (labelled and labelled == codes):
            spelled = {code: tidy(self.labels.get(code, label(code))) for code in codes}
            if len(set(spelled.values())) < len(codes):
                raise InputError(f"{self.name!r} has one label for several codes. Keep the codes with {as_numbers}.")
            return values.map(spelled).astype(pd.CategoricalDtype(list(spelled.values())))
        if labelled and is_numeric(values):
            meanings = listing(f"{label(code)} = {self.labels[code]}" for code in labelled)
            warn(
                f"{self.name!r} is read as numbers, but some are labelled: {meanings}. List those that mean no answer "
                f"in missing=, or confirm with {as_numbers}.",
                DataWarning,
            )
        return values


def _matches_as_stored(values: pd.Series, codes: list[float], single: bool) -> pd.Series:
    """Mark the values that are a code as the column would hold it: 99.9 is 99.90000153 in single precision."""
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind == "f":
        values = values.astype(values.cat.categories.dtype)
    if pd.api.types.infer_dtype(values, skipna=True) not in ("floating", "decimal"):
        return pd.Series(False, values.index)
    width = 4 if single else values.dtype.itemsize
    # A double may have been a single in an earlier file. A whole code could then be rounded to a true value.
    suspects = [code for code in codes if width < 8 or not code.is_integer()]
    with np.errstate(over="ignore"):
        rounded = np.array(suspects, dtype=np.float16 if width == 2 else np.float32)
    stored = [*codes, *rounded[np.isfinite(rounded) & (rounded != 0)].tolist()]
    return pd.Series(np.isin(values.to_numpy(dtype=float, na_value=np.nan), stored), values.index)


def _as_numbers(values: pd.Series) -> pd.Series:
    if values.dtype.kind == "m":
        return values.dt.total_seconds()
    if has_long_integers(values):
        return values
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    if words := values[numbers.isna() & values.notna()].unique().tolist():
        raise InputError(f"{values.name!r} must hold numbers, but has {listing(words)}. List those in missing=.")
    return numbers
