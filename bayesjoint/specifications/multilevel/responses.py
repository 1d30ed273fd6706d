"""Reading a multilevel model's family and its counts."""

from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import as_binary, as_numbers, refuse
from bayesjoint.errors import InputError, check_choice, located

_LINKS = {"bernoulli": ("logit", "probit", "cloglog"), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}


def read_link(family: Any, link: Any, trials: Any) -> str:
    """Check the family, and give its link."""
    check_choice("family", family, _LINKS)
    if family == "binomial" and trials is None:
        raise InputError(
            "family='binomial' needs trials=, the column of the numbers of trials. For 0/1 use 'bernoulli'."
        )
    if family != "binomial" and trials is not None:
        raise InputError("trials applies to family='binomial' only. For a Poisson exposure, add offset(log(...)).")
    check_choice(f"link for the {family} family", link or _LINKS[family][0], _LINKS[family])
    return str(link or _LINKS[family][0])


def read_counts(frame: pd.DataFrame, family: str, response: str, trials: str | None) -> tuple[Floats, Floats | None]:
    """Give each row's count, and its number of trials unless the family is Poisson."""
    with located(f"Equation {response!r}"):
        counts = as_binary(frame[response]) if family == "bernoulli" else whole_numbers(frame[response])
        sizes = None if family == "poisson" else np.ones(len(frame)) if trials is None else whole_numbers(frame[trials])
        if sizes is not None:
            refuse(frame[response], counts > sizes, f"is above {trials!r}", "Successes cannot exceed the trials.")
        if not counts.any() or (sizes is not None and (counts == sizes).all()):
            raise InputError(
                f"the response is {'all successes' if counts.any() else '0'} in every row. Check its coding."
            )
    return counts, sizes


def whole_numbers(values: pd.Series) -> Floats:
    """Read a column of counts."""
    numbers = as_numbers(values)
    refuse(values, numbers < 0, "has negative counts", "Counts must be 0 or more.")
    refuse(values, numbers != numbers.round(), "has fractional counts", "Give whole numbers, not rates or proportions.")
    return numbers
