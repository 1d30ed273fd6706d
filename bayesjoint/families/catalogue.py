"""The families by name."""

from collections.abc import Collection
from typing import Literal

import numpy as np
import pandas as pd

from bayesjoint.data.columns import is_numeric
from bayesjoint.errors import InputError, check_choice
from bayesjoint.families.base import Family
from bayesjoint.families.beta import Beta
from bayesjoint.families.binomial import Bernoulli, Binomial
from bayesjoint.families.gamma import Gamma
from bayesjoint.families.gaussian import Gaussian
from bayesjoint.families.links import LOGIT, PROBIT, Link
from bayesjoint.families.lognormal import Lognormal
from bayesjoint.families.negative_binomial import NegativeBinomial
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.families.poisson import Poisson

type MarginName = Literal[
    "bernoulli", "ordinal", "gaussian", "lognormal", "gamma", "beta", "poisson", "negative_binomial"
]
type FamilyName = Literal["binomial"] | MarginName
FAMILIES: dict[str, type[Family]] = {
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "ordinal": Ordinal,
    "gaussian": Gaussian,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "beta": Beta,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
#: Those that a copula can join.
MARGINS = {name: family for name, family in FAMILIES.items() if family.normal_score}
#: Other programs' names. By its spelling, "normal" would be taken for a slip for "lognormal".
_CALLED = {
    "normal": "gaussian",
    "binary": "bernoulli",
    "logistic": "bernoulli",
    "negbin": "negative_binomial",
    "nbinom2": "negative_binomial",
    "cumulative": "ordinal",
}


def read_family(name: str, link: str | None = None, trials: str | None = None) -> Family:
    """Check a multilevel model's family, its link, and that it has a column of trials if and only if it takes one."""
    _check_name(name, FAMILIES)
    family = FAMILIES[name]
    if family.takes_trials and trials is None:
        raise InputError(
            f"family={name!r} needs trials=, the column of the numbers of trials. For 0/1 use 'bernoulli'."
        )
    if trials is not None and not family.takes_trials:
        raise InputError("trials applies to family='binomial' only. For a Poisson exposure, add offset(log(...)).")
    return family(LOGIT if link is None and LOGIT in family.links else _read_link(name, link))


def read_margin(name: str, link: str | None) -> Family:
    """Check the family of a joint model's response, and its link. A binary one's is by default the probit."""
    _check_name(name, MARGINS)
    return MARGINS[name](PROBIT if link is None and MARGINS[name].binary else _read_link(name, link))


def name_of(family: Family) -> str:
    """Give the name by which a user asks for a family."""
    return next(name for name, kind in FAMILIES.items() if type(family) is kind)


def _check_name(name: str, known: Collection[str]) -> None:
    if ours := _CALLED.get(str(name).lower()):
        raise InputError(f"unknown family {name!r}. Did you mean {ours!r}?")
    check_choice("family", name, known)


def _read_link(family: str, link: str | None) -> Link:
    links = {each.name: each for each in FAMILIES[family].links}
    link = link or FAMILIES[family].links[0].name
    check_choice(f"link for the {family} family", link, links)
    return links[link]


def suggestion(values: pd.Series) -> str:
    """Name a family of `Joint` that takes a column's values."""
    y = values.dropna().to_numpy()
    if not is_numeric(values) or not np.isfinite(y).all() or len(np.unique(y)) < 3:
        return ""
    if y.min() < 0:
        found = "'gaussian'"
    elif not (y % 1).any():
        found = "'negative_binomial' or 'ordinal'"
    elif y.min() > 0:
        found = "'gamma' or 'lognormal'"
    else:
        found = "'gaussian', with censored= for the values at a limit,"
    return f" In Joint, the family {found} would take these values."
